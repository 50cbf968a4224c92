"""Data as people have it: every form gives one result, and what is wrong is named."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose, assert_array_equal
from plain_problems import Plain, draw, point

import sgdlib_torch as sl

pytestmark = [
    pytest.mark.filterwarnings(f"ignore:{message}")
    for message in ["Sparse .* tensor support is in beta", "Sparse invariant checks"]
]

X, Y = draw("LogisticRegression")
X = np.round(3 * X)
W = np.array([0.3, -0.2, 0.5, 0.1])
NAMES = list("abcd")


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def csr(values, indices, indptr, shape=X.shape, kind=sp.csr_array):
    """Built by hand, past SciPy's own checks."""
    x = kind(shape)
    x.data, x.indices, x.indptr = np.asarray(values), np.asarray(indices), np.asarray(indptr)
    return x


def indexed_by(dtype):
    def make(x):
        x = sp.csr_array(x)
        return csr(x.data, x.indices.astype(dtype), x.indptr.astype(dtype))

    return make


def unsorted(x):
    x = sp.csr_array(x[:, ::-1])
    return csr(x.data, 3 - x.indices, x.indptr)


def repeated(x):
    x = sp.csr_array(x)
    return csr(x.data.repeat(2) / 2, x.indices.repeat(2), 2 * x.indptr)


def uncoalesced(x):
    x = torch.tensor(x).to_sparse()
    return torch.sparse_coo_tensor(x.indices().repeat(1, 2), x.values().repeat(2) / 2, x.shape)


FORMS = {
    "int8": lambda x: x.astype(np.int8),
    "float16": lambda x: x.astype(np.float16),
    "big-endian": lambda x: x.astype(">f8"),
    "objects": lambda x: x.astype(object),
    "Fortran": np.asfortranarray,
    "read-only": read_only,
    "negative strides": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "lists": np.ndarray.tolist,
    "list of rows": list,
    "masked": np.ma.masked_array,
    "frame": pd.DataFrame,
    "nullable frame": lambda x: pd.DataFrame(x).astype("Int64"),
    "sparse frame": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
    "frame sparse in ones": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 1)),
    "column named sparse": lambda x: pd.DataFrame(x, columns=["sparse", *"bcd"]),
    "tensor": torch.tensor,
    "tensor with grad": lambda x: torch.tensor(x.T, requires_grad=True).T,
    "torch coo": uncoalesced,
    "torch csr": lambda x: torch.tensor(x).to_sparse_csr(),
    "torch csc": lambda x: torch.tensor(x).to_sparse_csc(),
    **{
        f: lambda x, f=f: sp.csr_array(x).asformat(f)
        for f in ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"]
    },
    "csr_matrix of integers": lambda x: sp.csr_matrix(x.astype(int)),
    "64-bit indices": indexed_by(np.int64),
    "unsigned indices": indexed_by(np.uint64),
    "unsorted": unsorted,
    "repeated": repeated,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_matrix_gives_the_same_result(form):
    problem = sl.LogisticRegression(form(X), Y, form(X), Y)
    plain = Plain("LogisticRegression", X, Y, l2=0.1)
    assert problem.weight.dtype == torch.float64
    assert_allclose(problem.full_grad(W), plain.smooth(W)[1], atol=1e-14)
    assert_array_equal(problem.prediction(W), plain.prediction(W, X))
    expected = np.zeros(4)
    for i in range(len(X)):
        expected -= 0.01 * plain.smooth(expected, [i])[1]
    result = sl.solve(problem, "SGD", lr=0.01, batch_size=1, shuffle=False, max_epoch=1)
    assert_allclose(result.w, expected, atol=1e-13)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, torch.tensor])
def test_booleans_are_zeros_and_ones(form):
    expected = Plain("LogisticRegression", 1.0 * (X > 0), Y, l2=0.1).cost(W)
    assert_allclose(sl.LogisticRegression(form(X > 0), Y).cost(W), expected)


def test_a_memory_map(tmp_path):
    np.save(tmp_path / "x.npy", X)
    problem = sl.LogisticRegression(np.load(tmp_path / "x.npy", mmap_mode="r"), Y)
    assert_allclose(problem.cost(W), Plain("LogisticRegression", X, Y, l2=0.1).cost(W))


def test_one_column_or_row_with_a_negative_stride():
    assert sl.LinearRegression(np.ones((2, 1))[:, ::-1], [1, 1], l2=0).cost([3.0]) == 2
    assert sl.LinearRegression(np.ones((1, 2))[::-1], [1], l2=0).cost([1.0, 2.0]) == 2


def test_sparse_data_stays_sparse():
    x = sp.eye_array(200_000, format="csr")  # Dense, it would take 320 GB.
    problem = sl.LinearRegression(x, np.ones(200_000), l2=0)
    assert_allclose(problem.full_grad(np.zeros(200_000)), -1 / 200_000)


@pytest.mark.parametrize("form", [sp.csr_array, sp.coo_array])
def test_a_sparse_matrix_with_no_entries(form):
    assert sl.LinearRegression(form((2, 3)), [2, 2], l2=0).cost(np.ones(3)) == 2


@pytest.mark.parametrize("form", [np.array, sp.csr_array, unsorted, repeated])
def test_the_callers_arrays_are_never_changed(form):
    given = {"x_train": form(X), "y_train": Y * 1.0, "sample_weight": 2.0 + Y}
    w_init, before = torch.tensor(W), copy.deepcopy(given)
    problem = sl.LogisticRegression(**given, l1=0.1)
    problem.prox(w_init, 1.0)
    for backend in "torch", "compiled":
        sl.solve(problem, "SAGA", w_init=w_init, max_epoch=1, backend=backend, inplace=True)
    assert_array_equal(w_init, W)
    for name, now in given.items():
        for part in ["data", "indices", "indptr"] if sp.issparse(now) else ["real"]:
            assert_array_equal(getattr(now, part), getattr(before[name], part))


@pytest.mark.parametrize("form", [sp.csr_array, indexed_by(np.int64)])
def test_later_changes_to_row_pointers_and_labels_do_not_reach_the_kernels(form):
    x, y = form(X), draw("SoftmaxRegression")[1]
    problem = sl.SoftmaxRegression(x, y)
    expected = problem.full_grad(point(problem))
    x.indptr[:], y[:] = 2**30, 2**30
    assert_array_equal(problem.full_grad(point(problem)), expected)


@pytest.mark.parametrize("index", [2**30, -1])
@pytest.mark.parametrize("form", [indexed_by(np.int32), indexed_by(np.int64)])
def test_shared_indices_that_leave_their_range_later_count_as_the_last_column(form, index):
    x, piled = form(X), np.zeros_like(X)
    problem, piled[:, -1] = sl.LogisticRegression(x, Y, l1=0.01), X.sum(1)
    x.indices[:] = index
    expected = sl.LogisticRegression(piled, Y, l1=0.01).full_grad(W)
    np.testing.assert_allclose(problem.full_grad(W), expected, atol=1e-14)
    for solver in "SAGA", "Newton-CD", "Subsampled-Newton":
        assert not sl.solve(problem, solver, max_epoch=2).w[:-1].any()


@pytest.mark.parametrize("solver", ["SAGA", "SDCA", "Subsampled-Newton"])
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_sparse_data_is_not_copied(dtype, solver):
    """NumPy reports its allocations to tracemalloc. A copy of the indices would be 4 MB or more."""
    rows, entries, width = 2000, 500, 7000
    indices = (np.arange(rows)[:, None] % 14 + 14 * np.arange(entries)).ravel().astype(dtype)
    x = csr(np.ones(len(indices)), indices, np.arange(rows + 1) * entries, (rows, width))

    def run():
        sl.solve(sl.LogisticRegression(x, np.arange(rows) % 2), solver, batch_size=1, max_epoch=1)

    run()  # Compiles.
    tracemalloc.start()
    try:
        run()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200 * (rows + width)


def test_scipy_dropping_zeros_later_changes_nothing_if_the_values_were_converted():
    x = sp.csr_array(np.arange(1, 13).reshape(4, 3))
    x.data[0] = 0
    problem = sl.LinearRegression(x, np.ones(4))
    expected = problem.cost([1, 2, 3])
    x.eliminate_zeros()
    assert problem.cost([1, 2, 3]) == expected


@pytest.mark.parametrize("seed", range(20))
def test_a_repeated_column_is_found_among_empty_rows(seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(3, size=6)
    indices = np.concatenate([np.sort(random.integers(3, size=k)) for k in lengths])
    x = csr(random.normal(size=len(indices)), indices, np.cumsum([0, *lengths]), (6, 3))
    found, expected = (
        sl.solve(sl.LinearRegression(data, np.ones(6), l2=1.0), "SDCA", max_epoch=2).w
        for data in (x, x.toarray())
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("dtype", [float, int])
def test_scipy_sorting_its_rows_later_changes_nothing(dtype):
    x = unsorted(X.astype(dtype))
    problem = sl.LogisticRegression(x, Y)
    expected = problem.cost(W)
    x.sort_indices()
    assert problem.cost(W) == expected


def coo(rows, columns, values=(1.0, 1.0)):
    x = sp.coo_array((2, 3))
    x.coords, x.data = (np.asarray(rows), np.asarray(columns)), np.asarray(values)
    return x


def torch_csr(indices, indptr):
    return torch.sparse_csr_tensor(indptr, indices, [1.0, 1.0], (2, 3), check_invariants=False)


BROKEN = {
    "too large": lambda: csr([1.0, 1], np.int32([0, 3]), [0, 1, 2], (2, 3)),
    "negative": lambda: csr([1.0, 1], np.int32([0, -1]), [0, 1, 2], (2, 3)),
    "in range if cut to 32 bits": lambda: csr([1.0, 1], [0, 2**32 + 1], [0, 1, 2], (2, 3)),
    "fractional": lambda: csr([1.0, 1], [0, 1.5], [0, 1, 2], (2, 3)),
    "pointer past the end": lambda: csr([1.0, 1], [0, 1], [0, 1, 9], (2, 3)),
    "falling pointers": lambda: csr([1.0, 1], [0, 1], [0, 2, 1], (2, 3)),
    "negative pointer": lambda: csr([1.0, 1], [0, 1], [-1, 1, 2], (2, 3)),
    "few pointers": lambda: csr([1.0, 1], [0, 1], [0, 2], (2, 3)),
    "few values": lambda: csr([1.0], [0, 1], [0, 1, 2], (2, 3)),
    "matrix of values": lambda: csr(np.ones((2, 0)), [0, 1], [0, 1, 2], (2, 3)),
    "csc row": lambda: csr([1.0, 1], [0, 2], [0, 1, 2, 2], (2, 3), sp.csc_array),
    "coo row": lambda: coo([0, 2], [0, 0]),
    "coo column": lambda: coo([0, 1], [0, -1]),
    "coo lengths": lambda: coo([0, 1], [0, 1], [1.0]),
    "torch column": lambda: torch_csr([0, 10**9], [0, 1, 2]),
    "torch pointer": lambda: torch_csr([0, 1], [0, 10**9, 2]),
    "torch coo": lambda: torch.sparse_coo_tensor(
        [[0, 5], [0, 0]], [1.0, 1.0], (2, 3), check_invariants=False
    ),
}


@pytest.mark.parametrize("make", BROKEN.values(), ids=BROKEN)
def test_a_broken_sparse_matrix_is_refused(make):
    with pytest.raises(ValueError, match="x_train is a broken sparse matrix"):
        sl.LinearRegression(make(), [1, 2])
    with pytest.raises(ValueError, match="x is a broken sparse matrix"):
        sl.LinearRegression(np.ones((2, 3)), [1, 2]).prediction(np.ones(3), make())


def named(negative, positive):
    return lambda y: np.where(y > 0, positive, negative)


LABELS = {
    "0/1": named(0, 1),
    "1/2": named(1.0, 2.0),
    "booleans": named(False, True),
    "strings": named("ham", "spam"),
    "bytes": named(b"ham", b"spam"),
    "list": lambda y: named("ham", "spam")(y).tolist(),
    "column": lambda y: y[:, None],
    "tensor": torch.tensor,
    "boolean tensor": lambda y: torch.tensor(y > 0),
    "series": lambda y: pd.Series(named("ham", "spam")(y), index=np.arange(len(y))[::-1]),
    "categories": lambda y: pd.Series(named("ham", "spam")(y), dtype="category"),
    "frame": lambda y: pd.DataFrame({"label": y}),
}


@pytest.mark.parametrize("form", LABELS.values(), ids=LABELS)
def test_every_form_of_labels_gives_the_same_result_in_its_own_terms(form):
    problem = sl.LogisticRegression(X, form(Y), X, form(Y))
    plain = Plain("LogisticRegression", X, Y, l2=0.1)
    assert_allclose(problem.cost(W), plain.cost(W))
    predicted, expected = problem.prediction(W), plain.prediction(W, X)
    assert torch.is_tensor(predicted) == torch.is_tensor(form(Y))
    assert predicted.tolist() == np.ravel(np.asarray(form(expected))).tolist()
    assert problem.accuracy(predicted) == np.mean(expected == Y)


@pytest.mark.parametrize("kind", ["LogisticRegression", "SoftmaxRegression"])
@pytest.mark.parametrize("tests", [1, 5])
def test_one_hot_rows(kind, tests):
    x, y = draw(kind)
    rows = y[:, None] == np.unique(y)
    problem, plain = getattr(sl, kind)(x, rows, x[:tests], rows[:tests]), Plain(kind, x, y, l2=0.1)
    w = point(problem)
    assert_allclose(problem.cost(w), plain.cost(w))
    assert problem.accuracy(problem.prediction(w)) == np.mean((plain.prediction(w, x) == y)[:tests])


@pytest.mark.parametrize("label", [-1, 1])
def test_a_test_set_of_one_class_uses_the_training_labels(label):
    problem = sl.LogisticRegression(X, Y, X[label == Y], Y[label == Y])
    expected = np.mean((X[label == Y] @ W > 0) == (label > 0))
    assert problem.test_metrics(W)["test_accuracy"] == expected


def holding(value, array=X, place=(3, 1)):
    array = array.astype(type(value) if value is not None else object)
    array[place] = value
    return array


FRAME = pd.DataFrame(X, columns=NAMES)
MISTAKES = [
    ({"x_train": holding(np.nan)}, "x_train has NaN at row 3, column 1"),
    ({"x_train": holding(None)}, "x_train has NaN at row 3, column 1"),
    ({"x_train": sp.csr_array(holding(-np.inf))}, "infinite value at row 3, column 1"),
    ({"x_train": holding(1e200)}, "Row 3 .* overflows"),
    ({"x_train": holding(1j)}, "must hold real numbers"),
    ({"x_train": np.ma.masked_equal(X, 0)}, "masked entries"),
    ({"x_train": FRAME.assign(b="text")}, r"columns \['b'\] do not"),
    ({"x_train": pd.DataFrame(holding(None)).astype("Int64")}, "missing values"),
    ({"x_train": [[1, 2], [3]]}, "not rectangular"),
    ({"x_train": X[:, 0]}, r"reshape\(-1, 1\)"),
    ({"x_train": X[:0], "y_train": []}, "x_train is empty"),
    ({"x_train": X[:, :0]}, "x_train is empty"),
    ({"x_train": X.T}, r"as in SGDLibrary.*x_train\.T"),
    ({"x_train": sp.csr_array((23, 10**13))}, "GB of memory"),
    ({"x_test": X.T}, r"x_test\.T"),
    ({"x_test": X[:, :3]}, "x_test has 3 features"),
    ({"x_test": holding(np.inf)}, "x_test has an infinite value"),
    ({"x_train": FRAME, "x_test": FRAME[NAMES[::-1]]}, "column 'd' where x_train has 'a'"),
    ({"y_train": Y[1:]}, "y_train has 22 values, but x_train has 23 rows"),
    ({"y_train": holding(np.nan, Y, 3)}, "NaN or infinite labels"),
    ({"y_train": ["a", "b"] * 11 + [np.nan]}, "missing labels"),
    ({"y_train": pd.Series(["a", "b"] * 11 + [None])}, "missing labels"),
    ({"y_train": np.ones(23)}, "single class"),
    ({"y_train": np.arange(23) % 3}, "3 classes.*Use SoftmaxRegression"),
    ({"y_train": np.linspace(0, 1, 23)}, "Use LinearRegression"),
    ({"y_train": np.ones((23, 2))}, "not one-hot"),
    ({"x_test": X, "y_test": Y + 1}, "y_test has labels unseen in y_train: 0, 2"),
    ({"x_test": X, "y_test": Y.astype(str)}, "unseen in y_train"),
    ({"x_test": X, "y_test": Y[1:]}, "y_test has 22 values"),
    ({"y_test": Y}, "without x_test"),
    ({"sample_weight": Y}, "no negative values"),
    ({"sample_weight": 0 * Y}, "not be all zero"),
    ({"sample_weight": [1, 2]}, "sample_weight has 2 values"),
    ({"sample_weight": holding(np.nan, Y, 3)}, "sample_weight has NaN at position 3"),
    ({"l2": -1}, "l2 must be"),
    ({"l1": np.nan}, "l1 must be"),
    ({"l1": 0.1, "regularizer": sl.prox.L1(1)}, "cannot be combined"),
    ({"regularizer": lambda x, step: x}, r"have value\(tensor\)"),
    ({"regularizer": sl.prox.NonNegative}, "an instance"),
]


@pytest.mark.parametrize(("changes", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_a_mistake_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        sl.LogisticRegression(**{"x_train": X, "y_train": Y} | changes)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (holding(np.inf, Y, 3), "infinite value at position 3"),
        (np.ones((23, 2)), "must be a vector"),
        (["a"] * 23, "must hold real numbers"),
    ],
)
def test_a_mistake_in_regression_targets_is_named(y, words):
    with pytest.raises(ValueError, match=words):
        sl.LinearRegression(X, y)


def test_test_labels_in_bytes_are_not_those_in_text():
    with pytest.raises(ValueError, match="unseen in y_train"):
        sl.LinearSVM([[0.0], [1.0]], np.array(["a", "b"]), [[0.0]], np.array([b"a"]))


def test_under_torchrun_a_missing_class_waits_for_solve(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    shard = sl.LogisticRegression([[1.0], [2.0]], [1, 1])
    with pytest.raises(ValueError, match="single class"):
        sl.solve(shard)


def test_text_is_no_value_for_intercept():
    with pytest.raises(TypeError, match="True or False"):
        sl.LinearRegression([[1.0]], [1.0], intercept="no")


def test_large_labels_of_two_integer_types_stay_apart():
    y = 2**62 + (X[:, 0] > 0)
    problem = sl.SoftmaxRegression(X, y, X, y.astype("u8"), l2=1e-3, intercept=True)
    assert sl.solve(problem).history.test_accuracy[-1] == 1
