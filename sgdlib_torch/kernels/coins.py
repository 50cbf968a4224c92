"""``optim.loopless.coin`` for many steps. One at a time, a coin costs more than a compiled step.

A coin is the first number of Python's generator, Matsumoto and Nishimura's (1998), after seeding it
with a text. Nearly all the work is the seeding, which vectorises across coins.
"""

from hashlib import sha512
from itertools import groupby

import numpy as np

from .compiler import inline, kernel, unsigned

_WORDS, _LANES = 624, 32
_word = np.uint32


@inline
def _mixed(x: int, factor: int) -> np.uint32:
    return _word(_word(x ^ (x >> _word(30))) * _word(factor))


@inline
def _output(state: np.ndarray, i: int, lane: int) -> int:
    y = state[i, lane] & 0x80000000 | state[i + 1, lane] & 0x7FFFFFFF
    y = state[i + 397, lane] ^ y >> 1 ^ (y & 1) * 0x9908B0DF
    y ^= y >> 11
    y ^= y << 7 & 0x9D2C5680
    y ^= y << 15 & 0xEFC60000
    return y ^ y >> 18


@kernel
def _first_numbers(out: np.ndarray, keys: np.ndarray, state: np.ndarray) -> None:
    """``keys`` has a column of words for each generator, and ``state`` is scratch."""
    word, rounds = _word(19650218), max(_WORDS, len(keys))
    for i in range(_WORDS):
        state[i] = word
        word = _word(_mixed(word, 1812433253) + i + 1)
    for k in range(rounds + _WORDS - 1):
        i, j = k % (_WORDS - 1) + 1, k % len(keys)
        before, now, key = state[i - 1 if i > 1 or k == 0 else -1], state[i], keys[j]
        for lane in range(unsigned(len(out))):
            if k < rounds:
                now[lane] = (now[lane] ^ _mixed(before[lane], 1664525)) + key[lane] + _word(j)
            else:
                now[lane] = (now[lane] ^ _mixed(before[lane], 1566083941)) - _word(i)
    state[0] = 0x80000000
    for lane in range(len(out)):
        out[lane] = (_output(state, 0, lane) >> 5 << 26 | _output(state, 1, lane) >> 6) / 2**53


def coins(seed: int, steps: range) -> np.ndarray:
    texts = [f"{seed} {step}".encode() for step in steps]
    out, done, state = np.empty(len(steps)), 0, np.empty((_WORDS, _LANES), _word)
    for length, alike in groupby(texts, len):
        # The seed is the text and its hash as one number, whose lowest word comes first.
        keys = np.array([(text + sha512(text).digest())[::-1] for text in alike])
        words = keys.astype(f"S{(length + 67) // 4 * 4}")[:, None].view("<u4")
        for some in np.split(words, range(_LANES, len(words), _LANES)):
            _first_numbers(out[done : done + len(some)], np.array(some.T, _word, order="C"), state)
            done += len(some)
    return out
