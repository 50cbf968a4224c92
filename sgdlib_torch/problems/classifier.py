"""What the linear problems on labels share."""

import os
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from ..common.devices import widened
from ..common.keywords import keywords_of
from ..common.modules import trainably
from ..common.samples import has_peers
from .labels import check_class_weight, check_seen, class_factors, distinct, sample_labels, shown
from .linear_base import FixedLoss
from .terms import check_bounds


def chosen_class(scores: Tensor) -> Tensor:
    """Each row's index among the classes. A single column of scores is for the second of two."""
    return (scores[:, 0] > 0).long() if scores.shape[1] == 1 else scores.argmax(1)


class Classifier(FixedLoss):
    """A linear problem on labels of any type. ``classes`` lists them, sorted.

    Args:
        class_weight: A factor of ``sample_weight`` for each class: a dict by label, in which a
            class left out has 1; or "balanced", which gives all classes the same total weight.
    """

    binary: ClassVar[bool] = True
    classes: np.ndarray
    #: ``class_weight``, until the classes of all shards are known.
    _class_weight: Any = None

    @keywords_of(FixedLoss)
    def __init__(self, *data: Any, class_weight: Any = None, **terms: Any) -> None:
        check_class_weight(class_weight)
        super().__init__(*data, **terms)
        self._class_weight = class_weight
        if class_weight is not None and not self._provisional:
            self.settle_classes([self.census()])

    def census(self) -> tuple[np.ndarray, np.ndarray]:
        """The labels of this shard, and the total weight of each."""
        labels, indices = np.unique(self._y_train, return_inverse=True)
        return labels, np.bincount(indices, self._sample_weight())

    @trainably
    def settle_classes(self, shards: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """Take the classes, and weigh them, from the ``census`` of every shard."""
        if len({labels.dtype.kind in "US" for labels, _ in shards}) > 1:
            raise ValueError("Some ranks have text labels and some numbers. Give all one type.")
        labels, totals = map(np.concatenate, zip(*shards, strict=True))
        classes, indices = np.unique(labels, return_inverse=True)
        if self._provisional or len(classes) > len(self.classes):
            self._set_classes(classes)
            check_bounds(self.regularizer, self._known_shape())
            if self._offset is not None:
                self._offsets(self._offset, len(self._offset), "x_train")
        if self._class_weight is not None:
            factors = class_factors(self._class_weight, classes, np.bincount(indices, totals))
            self._set_weights(
                self._sample_weight() * factors[np.searchsorted(classes, self._y_train)]
            )
            self._class_weight = None

    @property
    def unsettled(self) -> bool:
        """Whether it was built as a shard, which may lack some classes."""
        return self._provisional

    def _known_shape(self) -> tuple[int, ...]:
        shape = super()._known_shape()
        return (-1, shape[1]) if self._provisional and not self.binary else shape

    def _read(self, y: Any, name: str, samples: int) -> np.ndarray:
        return sample_labels(y, name, samples)

    def _set_up(self) -> None:
        # One shard of a distributed problem may lack a class, so there the checks wait for solve.
        # Under torchrun, it may be solve that starts the process group.
        shard = has_peers() or os.environ.get("WORLD_SIZE", "") not in ("", "1")
        self._set_classes(distinct(self._y_train), provisional=shard)

    @trainably
    def _set_classes(self, classes: np.ndarray, provisional: bool = False) -> None:
        name, count = type(self).__name__, len(classes)
        if count < 2 and not provisional:
            raise ValueError(
                f"y_train has a single class, {shown(classes)}, and {name} needs at least two. "
                "Add samples of another class."
            )
        fractional = count > 2 and classes.dtype.kind == "f" and (classes % 1 != 0).any()
        if (count > 2 and self.binary) or (fractional and count > max(20, self.samples / 10)):
            raise ValueError(
                f"y_train has {count} classes ({shown(classes)}), too many for {name}. Use "
                + ("LinearRegression." if fractional else "SoftmaxRegression, or keep two classes.")
            )

        def encoded(labels: np.ndarray) -> np.ndarray:
            return (labels != classes[0]) * 2.0 - 1 if self.binary else classes.searchsorted(labels)

        test = None
        if self._y_test is not None and not provisional:
            check_seen(self._y_test, classes, "y_test")
            test = encoded(self._y_test.astype(classes.dtype))
        shape = (self._x.shape[1],) if self.binary else (count, self._x.shape[1])
        self._set_targets(encoded(self._y_train), test, shape)
        self.classes, self._provisional = classes, provisional

    def prediction(self, w: Any, x: Any = None, offset: Any = None) -> Any:
        """The labels for x, by default for the test set; a tensor if ``y_train`` was one."""
        return self._answer(self.classes[chosen_class(self._scores(w, x, offset)).cpu().numpy()])

    def accuracy(self, y_pred: Any) -> float:
        """The fraction of predictions for the test set that are right."""
        predicted, true = self._compared(y_pred)
        check_seen(predicted, self.classes, "y_pred")
        return float(np.mean(predicted == true))

    def test_metrics(self, w: Any) -> dict[str, Tensor]:
        if self._test_targets is None:
            return {}
        true = self._test_targets[:, 0]
        right = chosen_class(self._scores(w)) == (true > 0 if self.binary else true)
        return {"test_accuracy": widened(right).mean()}
