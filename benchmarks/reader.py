"""The LIBSVM reader against scikit-learn's, on generated files: python benchmarks/reader.py"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_svmlight_file

from sgdlib_torch.data import load

REPEATS = 5
# Rows, features, entries in a row, and the format of a value. The first has the shape of a9a.
FILES = {
    "binary features": (32_561, 123, 14, "1"),
    "6-digit reals": (10_000, 50_000, 50, "{:.6g}"),
    "16-digit reals": (10_000, 50_000, 50, "{:.16g}"),
    "17-digit reals": (10_000, 50_000, 50, "{:.17g}"),
    "reals with exponents": (10_000, 50_000, 50, "{:.15e}"),
}


def write(path: Path, rows: int, features: int, entries: int, value_format: str) -> None:
    random = np.random.default_rng(0)
    with path.open("w") as file:
        for _ in range(rows):
            indices = np.sort(random.choice(features, entries, replace=False)) + 1
            values = map(value_format.format, random.normal(size=entries))
            pairs = (f"{index}:{value}" for index, value in zip(indices, values, strict=True))
            print(random.choice(["-1", "+1"]), *pairs, file=file)


def seconds(read: Callable[[Path], object], path: Path) -> float:
    start = time.process_time()  # Processor time, on which other programs have less effect.
    read(path)
    return time.process_time() - start


def main() -> None:
    torch.set_num_threads(1)
    print(f"{'file':<22}{'MB':>6}{'ours, s':>10}{'scikit-learn, s':>17}{'time ratio':>12}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.svm")
        for name, recipe in FILES.items():
            write(path, *recipe)
            if not np.array_equal(load(path).x_train.values(), load_svmlight_file(path)[0].data):
                raise SystemExit(f"{name}: the readers disagree")
            runs = [
                (seconds(load, path), seconds(load_svmlight_file, path)) for _ in range(REPEATS)
            ]
            ours, theirs = np.median(runs, axis=0)
            size = path.stat().st_size / 1e6
            print(f"{name:<22}{size:>6.1f}{ours:>10.3f}{theirs:>17.3f}{ours / theirs:>12.2f}")


if __name__ == "__main__":
    main()
