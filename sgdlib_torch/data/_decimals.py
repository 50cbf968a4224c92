"""Many numbers at once from a buffer of ASCII text, rounded exactly as ``float`` rounds them."""

import math
from contextlib import suppress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Longer words are read one by one. A buffer must end with this many spare bytes.
WIDTH = 32

_POWERS_OF_TEN = np.array([float(10**k) for k in range(WIDTH + 1)])


def parse_float(word: bytes) -> float:
    """The number that ``word`` spells, or NaN."""
    try:
        return math.nan if b"_" in word else float(word)  # Only Python reads 1_0 as ten.
    except ValueError:
        return math.nan


def parse_floats(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """``parse_float`` of each word ``buffer[start:end]``."""
    chars = _characters(buffer, starts, ends)
    integer, digits = _join_digits(chars)
    is_point = chars == ord(".")
    points = is_point.sum(0, dtype=np.uint8)
    point_at = (is_point * np.arange(len(chars), dtype=np.uint8)[:, None]).max(0)
    negative = chars[0] == ord("-")
    signed = negative | (chars[0] == ord("+"))
    lengths = ends - starts
    decimals = np.where(points == 1, lengths - 1 - point_at, 0)

    # An integer below 2**53 and a power of ten up to 1e22 are both exact in float64, so their
    # quotient is rounded only once (Clinger's fast path).
    values = integer / _POWERS_OF_TEN.take(decimals, mode="clip")
    np.negative(values, out=values, where=negative)
    plain = (digits + points + signed == lengths) & (points <= 1) & (digits > 0)
    others = np.flatnonzero(~(plain & (integer < 2**53) & (decimals <= 22)))
    if len(others):
        values[others] = _parse_each(buffer, starts[others], ends[others], chars[:, others])
    return values


def parse_whole(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each word as a float64 if it has only digits, else NaN. Exact below 2**53."""
    integer, digits = _join_digits(_characters(buffer, starts, ends))
    return np.where(digits == ends - starts, integer, np.nan)


def _characters(buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A column for each word, padded with zeros, so that NumPy's loops run along long rows."""
    lengths = np.minimum(ends - starts, WIDTH).astype(np.uint8)
    width = int(lengths.max(initial=1))
    words = sliding_window_view(buffer, width).view(f"V{width}")[:, 0][starts]
    chars = np.ascontiguousarray(words.view(np.uint8).reshape(-1, width).T)
    chars *= np.arange(width, dtype=np.uint8)[:, None] < lengths
    return chars


def _join_digits(chars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The integer that each column's digits spell, other characters aside, and their count."""
    digit = chars - np.uint8(ord("0"))
    is_digit = digit < 10
    digit *= is_digit
    factor = is_digit * np.uint8(9) + np.uint8(1)
    # In float64 a long number cannot wrap around to look like a short one.
    integer = digit[0].astype(np.float64)
    for place in range(1, len(chars)):
        integer *= factor[place]
        integer += digit[place]
    return integer, is_digit.sum(0, dtype=np.uint8)


def _parse_each(
    buffer: np.ndarray, starts: np.ndarray, ends: np.ndarray, chars: np.ndarray
) -> np.ndarray:
    if (ends - starts).max() <= WIDTH and not (chars == ord("_")).any():
        with suppress(ValueError), np.errstate(all="ignore"):
            return np.ascontiguousarray(chars.T).view(f"S{len(chars)}")[:, 0].astype(np.float64)
    text = buffer.tobytes()
    spans = zip(starts.tolist(), ends.tolist(), strict=True)
    return np.array([parse_float(text[start:end]) for start, end in spans])
