"""The exact Hessian of a dense problem with so few parameters that each step can have its own."""

import numpy as np

from ..common.samples import stretches
from ..problems.linear_model import LinearModel

#: The bytes of a block and its scaled copy, which are to stay in the second-level cache.
_CACHED = 2**19


class Narrow:
    """It keeps the rows transposed, since a long axis is far quicker to scale.

    Args:
        single: Whether to keep them in float32.
        centre: The model's, to take from them first; or None.
    """

    def __init__(self, model: LinearModel, single: bool, centre: np.ndarray | None) -> None:
        values, (n, d) = model.x.values.numpy(), model.x.shape
        self.shares, self.classes, self.width = model.shares, model.classes, d + model.intercept
        self.dtype, self.blocks = np.dtype(np.float32 if single else np.float64), []
        row = self.width * (1 + self.classes) * self.dtype.itemsize
        for start, stop in stretches(n, max(512, _CACHED // row)):
            rows = values[start:stop] if centre is None else values[start:stop] - centre
            columns = np.empty((self.width, stop - start), self.dtype)
            columns[:d], columns[d:] = rows.T, 1
            self.blocks.append((slice(start, stop), columns))
        # BLAS takes up to twice as long over a size that is no multiple of its registers'.
        size, step = self.classes * self.width, 32 // self.dtype.itemsize
        self._padded = np.zeros((-(-size // step) * step, self.blocks[0][0].stop), self.dtype)
        self._scaled = self._padded[:size].reshape(self.classes, self.width, -1)

    def _gram(self, at: slice, columns: np.ndarray, scales: np.ndarray) -> np.ndarray:
        size, count = self.classes * self.width, columns.shape[1]
        np.multiply(scales[:, None, at], columns, out=self._scaled[:, :, :count])
        rows = self._padded[:, :count]
        return (rows @ rows.T)[:size, :size].astype(np.float64, "C")

    @classmethod
    def of(cls, model: LinearModel, single: bool, centre: np.ndarray | None) -> "Narrow":
        if (key := (cls, single, centre is None)) not in model.memo:
            model.memo[key] = cls(model, single, centre)
        return model.memo[key]

    def hessian(self, c: np.ndarray) -> np.ndarray:
        """In float64, class after class, for the loss's ``curvature`` c."""
        classes, width = self.classes, self.width
        scales = np.sqrt(c * self.shares) if classes == 1 else c * np.sqrt(self.shares)
        scales = scales.T.astype(self.dtype, "C", copy=False)
        total = self._gram(*self.blocks[0], scales)
        for at, columns in self.blocks[1:]:
            total += self._gram(at, columns, scales)
        if classes > 1:  # The rows of diag(p) - p p' sum to 0, which spares the difference 1 - p.
            blocks, own = total.reshape(classes, width, classes, width), np.arange(classes)
            total *= -1
            blocks[own, :, own] = 0
            blocks[own, :, own] = -blocks.sum(2)
        return total
