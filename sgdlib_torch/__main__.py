"""``python -m sgdlib_torch``, which is also how torchrun starts the command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
