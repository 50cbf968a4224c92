"""Class labels: from the user's own to indices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..common.checks import NON_NEGATIVE, check
from .arrays import as_numpy


def as_labels(y: Any, name: str) -> np.ndarray:
    """A vector of numbers, booleans or strings. One-hot rows give their column's index."""
    # NumPy would turn a list's NaN among strings into the text "nan".
    labels = np.array(y, dtype=object) if isinstance(y, list | tuple) else as_numpy(y, name)
    if labels.dtype.kind in "OT":
        labels = _typed(labels, name)
    if labels.dtype.kind not in "biufUS":
        raise ValueError(f"{name} has the type {labels.dtype}. Use numbers, booleans or strings.")
    if labels.dtype.kind == "f" and np.count_nonzero(np.isfinite(labels)) < labels.size:
        raise ValueError(f"{name} has NaN or infinite labels. Drop those samples.")
    if labels.ndim == 2 and 1 not in labels.shape:
        if not _is_one_hot(labels):
            raise ValueError(
                f"{name} has the shape {labels.shape}, but its rows are not one-hot. Give one "
                "label for each sample, and transpose a matrix of classes by samples."
            )
        return labels.argmax(1)
    if labels.ndim not in (1, 2):
        raise ValueError(
            f"{name} must hold one label for each sample; its shape is {labels.shape}."
        )
    return labels.reshape(-1).copy()


def sample_labels(y: Any, name: str, samples: int) -> np.ndarray:
    """``as_labels``, which alone would read a single sample's one-hot row as a row of labels."""
    labels = as_labels(y, name)
    if samples == 1 < len(labels) and np.ndim(y) == 2 and _is_one_hot(labels[None]):
        return labels[None].argmax(1)
    return labels


def _is_one_hot(rows: np.ndarray) -> bool:
    if rows.dtype.kind not in "biuf":
        return False
    return bool(((rows == 0) | (rows == 1)).all() and (rows.sum(1) == 1).all())


def _typed(labels: np.ndarray, name: str) -> np.ndarray:
    items = labels.reshape(-1).tolist()
    texts = sum(isinstance(item, str | bytes) for item in items)
    typed = as_numpy(labels.tolist(), name)
    if 0 < texts < len(items) or typed.dtype.kind == "O":
        raise ValueError(
            f"{name} has missing labels (None or NaN), or mixes text with numbers. Drop those "
            "samples, or give all labels one type."
        )
    return typed


def distinct(labels: np.ndarray) -> np.ndarray:
    """``np.unique``, which is slow to hash or sort many labels that are only two."""
    others = labels != labels[0]
    pair = labels[0], labels[others.argmax()]
    if np.count_nonzero(others) == np.count_nonzero(labels == pair[1]):
        return np.array(sorted(pair), labels.dtype)
    return np.unique(labels)


def shown(labels: np.ndarray) -> str:
    return ", ".join(map(repr, labels[:6].tolist())) + (", ..." if len(labels) > 6 else "")


def check_seen(labels: np.ndarray, classes: np.ndarray, name: str) -> None:
    alike = (labels.dtype.kind in "US") == (classes.dtype.kind in "US")
    if len(unseen := labels[~np.isin(labels, classes)] if alike else labels):
        raise ValueError(
            f"{name} has labels unseen in y_train: {shown(np.unique(unseen))}. The training labels "
            f"are {shown(classes)}. Use the same labels in both, or drop those samples."
        )


def check_class_weight(class_weight: Any) -> None:
    balanced = isinstance(class_weight, str) and class_weight == "balanced"
    if not (class_weight is None or balanced or isinstance(class_weight, Mapping)):
        raise ValueError(
            f"class_weight must be 'balanced' or a dict by label, not {class_weight!r}."
        )


def class_factors(class_weight: Any, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Each class's factor, from "balanced" and the classes' total weights, or from a dict."""
    if isinstance(class_weight, str):
        return totals.sum() / (np.count_nonzero(totals) * np.where(totals > 0, totals, np.inf))
    labels = classes.tolist()
    for label, factor in class_weight.items():
        if label not in labels:
            raise ValueError(
                f"class_weight has the label {label!r}, which y_train lacks. Its labels are "
                f"{shown(classes)}."
            )
        check(f"class_weight[{label!r}]", factor, NON_NEGATIVE)
    return np.array([float(class_weight.get(label, 1.0)) for label in labels])
