"""The benchmarks that `make bench` runs. docs/speed.md has their method and results."""
