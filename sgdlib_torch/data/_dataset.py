"""What the generators and the file readers return."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True, eq=False)  # == on tensors has no truth value.
class Dataset:
    """Training and test data, a row per sample. A field that does not apply is None.

    Labels are a tensor when they are numbers and a NumPy array of str when they are text.
    Generated data also has a start, ``w_init``, and the weights behind it, ``w_true``, both flat.
    """

    x_train: Tensor | None = None
    y_train: Tensor | np.ndarray | None = None
    x_test: Tensor | None = None
    y_test: Tensor | np.ndarray | None = None
    w_init: Tensor | None = None
    w_true: Tensor | None = None
