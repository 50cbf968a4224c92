"""The epoch runner."""

from .several import compare
from .results import Comparison, Result, load
from .single import solve

__all__ = ["Comparison", "Result", "compare", "load", "solve"]
