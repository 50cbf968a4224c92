"""Taking in the user's arrays, in whatever form they come. They are never written to."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.checks import require_memory
from ..kernels.threads import in_threads
from .matrix import DenseMatrix, Matrix, SparseMatrix, Survey


def as_numpy(array: Any, name: str) -> np.ndarray:
    if type(array) is np.ndarray:
        return array
    if isinstance(array, Tensor):
        array = array.detach().cpu().to_dense()
        return (array.double() if array.dtype == torch.bfloat16 else array).numpy()
    if hasattr(array, "toarray"):
        return array.toarray()
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries. Fill them in, or drop their rows.")
    try:
        return np.asarray(array)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular. Give every row the same length.") from error


def as_floats(array: Any, name: str) -> np.ndarray:
    """A C-ordered array of float32, if that is what it was, or else of float64."""
    values = as_numpy(array, name)
    if values.dtype.kind in "biufO":
        single = values.dtype.kind == "f" and values.dtype.itemsize == 4
        try:
            values = np.asarray(values, np.float32 if single else np.float64, "C")
            return values if values.flags.aligned else values.copy()
        except (TypeError, ValueError):
            pass
    raise ValueError(f"{name} must hold real numbers, but {_flaw(array, values)}")


def _flaw(array: Any, values: np.ndarray) -> str:
    """What keeps an array from being numbers, and the remedy."""
    kinds = zip(column_names(array), array.dtypes if column_names(array) else (), strict=False)
    if text := [column for column, kind in kinds if getattr(kind, "kind", "f") not in "biuf"]:
        return f"the columns {text} do not. Encode, fill or drop them."
    if hasattr(array, "isna") and (gaps := np.argwhere(np.asarray(array.isna()))).size:
        return f"it has missing values, the first at {_place(array, *gaps[0])}. Fill or drop them."
    cells = values.flat[:10_000].tolist() if values.dtype.kind in "OUST" else []
    if words := [cell for cell in cells if isinstance(cell, str | bytes)]:
        return (
            f"it has text such as {min(words, key=_is_number)[:40]!r}. Give amounts as plain "
            "numbers, and encode or drop other text."
        )
    return f"it has missing values or the type {values.dtype}. Encode, fill or drop them."


def _is_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _place(x: Any, row: int, column: int | None = None) -> str:
    """A cell, with its column's name if it has one."""
    if column is None:
        return f"position {row}"
    names = column_names(x)
    return f"row {row}, column {names[column]!r}" if names else f"row {row}, column {column}"


def column_names(x: Any) -> list[Any]:
    """Those of a data frame; none for an array."""
    return list(getattr(x, "columns", ()))


def check_column_order(x: Any, name: str, expected: list[Any]) -> None:
    """Columns are taken by position, so a frame must not have moved one of x_train's."""
    known = set(expected)
    for found, wanted in zip(column_names(x), expected, strict=False):
        if found != wanted and found in known:
            raise ValueError(
                f"{name} has the column {found!r} where x_train has {wanted!r}. Put them in the "
                f"same order: {name}[x_train.columns]."
            )


def finite_vector(array: Any, name: str) -> np.ndarray:
    values = as_floats(array, name).astype(np.float64)
    if values.ndim == 2 and 1 in values.shape:
        values = values.reshape(-1)
    if values.ndim != 1:
        raise ValueError(f"{name} must be a vector, not an array of shape {values.shape}.")
    if np.count_nonzero(finite := np.isfinite(values)) < len(values):
        bad = int(finite.argmin())
        raise ValueError(_not_finite(name, values[bad], _place(array, bad)))
    return values


def _not_finite(name: str, value: float, where: str) -> str:
    what = "NaN" if np.isnan(value) else "an infinite value"
    return f"{name} has {what} at {where}. Every value must be finite: replace it or drop its row."


def _shared(array: np.ndarray) -> Tensor:
    # NumPy calls an axis of length 1 contiguous even if its stride is negative.
    array = np.asarray(array if min(array.strides) >= 0 else array.copy())
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings(action="ignore"):  # torch warns of it, but we only read.
        return torch.from_numpy(array)


def as_matrix(x: Any, name: str) -> tuple[Matrix, Survey]:
    """A checked matrix with rows for samples, on x's own device. It shares x's values if it can."""
    given = x
    if column_names(x) and all(_is_sparse_column(kind) for kind in getattr(x, "dtypes", [None])):
        x = x.sparse.to_coo()
    sparse = x.layout != torch.strided if isinstance(x, Tensor) else hasattr(x, "tocsr")
    values = x if sparse else as_floats(x, name)
    if len(values.shape) != 2:
        raise ValueError(
            f"{name} must be a matrix with a row for each sample, not of shape "
            f"{tuple(values.shape)}. For a single feature, pass {name}.reshape(-1, 1); for a "
            f"single sample, {name}.reshape(1, -1)."
        )
    if 0 in values.shape:
        raise ValueError(
            f"{name} is empty: its shape is {tuple(values.shape)}. It needs a sample and a feature."
        )
    matrix: Matrix = _as_sparse(x, name) if sparse else DenseMatrix(_shared(values))
    survey = Survey(matrix)
    if not (math.isfinite(survey.mean_square) or np.isfinite(survey.row_squares).all()):
        i = int(np.flatnonzero(~np.isfinite(survey.row_squares))[0])
        row = matrix.take(slice(i, i + 1)).dense()[0].numpy()
        bad = np.flatnonzero(~np.isfinite(row))
        if len(bad):
            raise ValueError(_not_finite(name, row[bad[0]], _place(given, i, bad[0])))
        raise ValueError(f"Row {i} of {name} is so large that its square overflows. Rescale it.")
    if isinstance(x, Tensor) and not x.is_cpu:
        matrix = matrix.map(lambda tensor: tensor.to(x.device))
    return matrix, survey


def _is_sparse_column(kind: Any) -> bool:
    """Whether a pandas column leaves out its zeros, and not its missing values."""
    fill = getattr(kind, "fill_value", None)
    return isinstance(fill, int | float | np.generic) and bool(fill == 0)


def _as_sparse(x: Any, name: str) -> SparseMatrix:
    """CSR from any sparse format. Nothing converts it until its indices have been checked."""
    n, d = map(int, x.shape)
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    require_memory(8 * (n + d), like, f"{name}, of shape {(n, d)},", "Renumber its columns.")
    if isinstance(x, Tensor):
        x = x.detach().cpu()
        if x.dense_dim() or x.layout in (torch.sparse_bsr, torch.sparse_bsc):
            raise ValueError(f"{name} has blocks or dense axes. Convert it with to_sparse_csr().")
        if x.layout == torch.sparse_coo:
            rows, columns = x._indices().numpy()
            return _from_triplets(rows, columns, x._values(), (n, d), name)
        by_row = x.layout == torch.sparse_csr
        indptr = (x.crow_indices() if by_row else x.ccol_indices()).numpy()
        indices, values = (x.col_indices() if by_row else x.row_indices()).numpy(), x.values()
    elif x.format in ("csr", "csc"):
        by_row, indptr, indices, values = x.format == "csr", x.indptr, x.indices, x.data
    else:
        try:
            x = x.tocoo()
        except ValueError as error:
            raise _broken(name, f"SciPy cannot read it ({error})") from error
        return _from_triplets(x.row, x.col, x.data, (n, d), name)

    _check_parts(name, values, indices, indptr)
    offsets = np.array(indptr, dtype=np.int64)
    if (
        offsets.shape != ((n if by_row else d) + 1,)
        or offsets[0] != 0
        or (offsets[1:] < offsets[:-1]).any()
        or offsets[-1] > min(len(indices), len(values))
    ):
        raise _broken(name, "its index pointers (indptr) must rise from 0 to the number of entries")
    indices, values = indices[: offsets[-1]], values[: offsets[-1]]
    if by_row and (matrix := _from_rows(values, indices, offsets, d, name)):
        return matrix
    lines = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    rows, columns = (lines, indices) if by_row else (indices, lines)
    return _from_triplets(rows, columns, values, (n, d), name)


def _broken(name: str, cause: str, remedy: str = "Build it again.") -> ValueError:
    return ValueError(f"{name} is a broken sparse matrix: {cause}. {remedy}")


def _check_parts(name: str, values: Any, *indices: np.ndarray) -> None:
    if values.ndim != 1 or any(part.ndim != 1 or part.dtype.kind not in "iu" for part in indices):
        raise _broken(name, "its arrays must be vectors, and its indices whole numbers")


def _index_type(width: int) -> type:
    return np.int32 if width < 2**31 else np.int64


def _assembled(
    values: np.ndarray, indices: np.ndarray, offsets: np.ndarray, d: int
) -> SparseMatrix:
    return SparseMatrix(_shared(values), _shared(indices), _shared(offsets), offsets, d)


def _out_of_range(name: str) -> ValueError:
    remedy = "Count rows and columns from 0, and give it a shape that holds them all."
    return _broken(name, "it has an index out of range", remedy)


def _from_rows(
    values: Any, indices: np.ndarray, offsets: np.ndarray, width: int, name: str
) -> SparseMatrix | None:
    """CSR as it is, unless a row names a column twice. The order within a row does not matter."""
    from ..kernels.passes import has_repeats, index_faults

    values = as_numpy(values, name)
    floats = as_floats(values, name)
    columns = np.require(indices, np.int32 if indices.dtype == np.int32 else np.int64, ["C", "A"])
    matrix = _assembled(floats, columns, offsets, width)

    def check(start: int, stop: int) -> tuple[bool, bool]:
        return index_faults(matrix.indices.numpy(), offsets[start : stop + 1], width)

    outside, unsorted = np.any(in_threads(check, matrix.cuts(len(offsets) - 1, 0.3)), axis=0)
    if outside:
        raise _out_of_range(name)
    if unsorted and has_repeats(matrix.indices.numpy(), offsets, np.full(width, -1)):
        return None
    # SciPy moves entries in place: it sorts rows even to take a maximum. So a matrix that is
    # unsorted, or that we had to convert in part, shares nothing.
    shares_values, shares_indices = map(np.may_share_memory, (floats, columns), (values, indices))
    if shares_values and shares_indices and not unsorted:
        return matrix
    floats = floats.copy() if shares_values else floats
    return _assembled(floats, columns.astype(_index_type(width)), offsets, width)


def _from_triplets(
    rows: np.ndarray, columns: np.ndarray, values: Any, shape: tuple[int, int], name: str
) -> SparseMatrix:
    """CSR from entries in any order. Repeated ones add up, as they do in SciPy and torch."""
    (n, d), values = shape, as_floats(values, name)
    _check_parts(name, values, rows, columns)
    if not len(rows) == len(columns) == len(values):
        raise _broken(name, "its arrays differ in length")
    if len(rows) and (min(rows.min(), columns.min()) < 0 or rows.max() >= n or columns.max() >= d):
        raise _out_of_range(name)
    places = rows.astype(np.int64) * d + columns.astype(np.int64, copy=False)
    keys, order = torch.from_numpy(places).sort(stable=True)
    unique, group = keys.unique_consecutive(return_inverse=True)
    sorted_values = _shared(values)[order]
    summed = sorted_values.new_zeros(len(unique)).index_add_(0, group, sorted_values)
    offsets = np.searchsorted(unique.numpy(), np.arange(n + 1) * d).astype(np.int64)
    return _assembled(summed.numpy(), (unique % d).numpy().astype(_index_type(d)), offsets, d)


def check_length(count: int, name: str, shape: tuple[int, int], matrix_name: str) -> None:
    if count == shape[0]:
        return
    remedy = "Give one for each row."
    if count == shape[1]:
        remedy = (
            f"It seems to be features by samples, as in SGDLibrary. Here rows are samples, so "
            f"transpose it: {matrix_name}.T."
        )
    raise ValueError(
        f"The lengths do not match: {name} has {count} values, but {matrix_name} has "
        f"{shape[0]} rows. {remedy}"
    )
