import io
import zipfile

import numpy as np
import pytest
import torch

from sgdlib_torch.data import load

X, Y = np.arange(6.0).reshape(3, 2), np.array([0, 1, 0])


def npz(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f4", ">f8", "u1", "i8", "?"])
def test_only_float32_is_kept(write, dtype):
    data = load(write(npz(X=X.astype(dtype), y=Y[:, None])))
    assert data.x_train.dtype == (torch.float32 if "f4" in dtype else torch.float64)
    assert (data.x_train.tolist(), data.y_train.tolist()) == (X.astype(dtype).tolist(), [0, 1, 0])


@pytest.mark.parametrize("order", ["C", "F"])
def test_images_are_flattened(write, small_blocks, order):
    images = np.arange(30).reshape(5, 2, 3)
    data = load(write(npz(x=images.copy(order), y=np.eye(5))), shard=(1, 2))
    assert np.array_equal(data.x_train, images.reshape(5, 6)[1::2])
    assert np.array_equal(data.y_train, np.eye(5)[1::2])


@pytest.mark.parametrize("dtype", ["U", ">U3", "S"])
def test_text_labels(write, dtype):
    data = load(write(npz(x=X, y=np.array(["no", "yes", "no"], dtype))))
    assert data.y_train.tolist() == ["no", "yes", "no"]


def test_a_test_file_replaces_the_archives_own_test_set(write):
    train = write(npz(x_train=X, y_train=Y, x_test=X + 1, y_test=Y))
    assert np.array_equal(load(train).x_test, X + 1)
    assert np.array_equal(load(train, write(npz(x=X + 2, y=Y), "test")).x_test, X + 2)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": X, "labels": Y}, "holds 'x', 'labels'"),
        ({"x": X, "y": Y, "x_test": X}, "x_test with y_test"),
        ({"x": X.T, "y": Y}, "x has 2 rows but y has 3"),
        ({"x": X, "y": Y.astype(object)}, "array y: it holds pickled objects"),
        ({"x": X * 1j, "y": Y}, "complex128"),
        ({"x": X[:0], "y": Y[:0]}, r"shape is \(0, 2\)"),
        ({"x": np.where(X == 4, np.nan, X), "y": Y}, "array x: row 2 .* nan"),
        ({"x": np.where(X == 4, np.inf, X).copy("F"), "y": Y}, "array x: row 2 .* inf"),
        ({"x": X, "y": Y, "x_test": X[:, :1], "y_test": Y}, "test set has 1 features"),
    ],
)
def test_faults(write, arrays, message):
    with pytest.raises(ValueError, match=f"train.*{message}"):
        load(write(npz(**arrays)))


def test_a_changed_byte_is_noticed(write):
    x = np.ones((3, 10_000))
    with pytest.raises(ValueError, match="damaged"):
        load(write(npz(x=x, y=Y).replace(x[0, :1].tobytes(), bytes(8), 1)))


def test_a_false_shape_allocates_nothing(tmp_path):
    with zipfile.ZipFile(tmp_path / "data", "w") as archive:
        for name in ["x.npy", "y.npy"]:
            with archive.open(name, "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
                np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="shape does not fit"):
        load(tmp_path / "data")


def test_mnist(data_dir):
    data = load(data_dir / "mnist6000.npz")
    with np.load(data_dir / "mnist6000.npz") as arrays:
        for name in ["x_train", "y_train", "x_test", "y_test"]:
            assert np.array_equal(getattr(data, name), arrays[name])
