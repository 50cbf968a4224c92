"""The epoch runner."""

from .results import Comparison, Result, load
from .several import compare
from .single import solve

__all__ = ["Comparison", "Result", "compare", "load", "solve"]
