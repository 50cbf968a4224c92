"""Cutting samples into even parts, and fetching them from a data set."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import TensorDataset, default_collate


def batch_bounds(samples: int, count: int) -> np.ndarray:
    """Where each of ``count`` batches starts, then the end. Sizes differ by one at most."""
    size, larger = divmod(samples, count)
    index = np.arange(count + 1)
    return index * size + np.minimum(index, larger)


def stretches(count: int, longest: int) -> list[tuple[int, int]]:
    """``range(count)`` in even parts, so that BatchNorm never meets a last part of one sample."""
    if count <= longest:
        return [(0, count)]
    parts = math.ceil(count / longest)
    size, larger = divmod(count, parts)  # As `batch_bounds`, which costs more for a few parts.
    return list(pairwise([k * size + min(k, larger) for k in range(parts + 1)]))


def fetch(dataset: Any, indices: Tensor) -> Any:
    """The collated samples of a map-style data set."""
    if isinstance(dataset, Tensor) or type(dataset) is TensorDataset:
        tensors = (dataset,) if isinstance(dataset, Tensor) else dataset.tensors
        rows = tuple(t[indices.to(t.device, non_blocking=True)] for t in tensors)
        return rows[0] if isinstance(dataset, Tensor) else rows
    if callable(getattr(dataset, "__getitems__", None)):
        return default_collate(dataset.__getitems__(indices.tolist()))
    return default_collate([dataset[i] for i in indices.tolist()])


def has_peers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
