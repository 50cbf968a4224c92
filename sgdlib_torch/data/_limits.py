"""The largest input that the readers accept. docs/data-files.md lists the same numbers."""

import os

# One float64 weight vector of this length takes 2 GiB, and a solver holds several.
MAX_INDEX = 2**28
MAX_LINE_BYTES = 2**26
# NumPy stores every label at the length of the longest.
MAX_LABEL_CHARACTERS = 256
# Real data shrinks by a factor of 5 to 50. A small file may unpack by any factor.
MAX_EXPANSION = 500
FREE_EXPANSION_BYTES = 2**26


def check_expansion(path: str, packed: int, unpacked: int) -> None:
    if unpacked > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed):
        raise ValueError(
            f"{path}: it unpacks to over {MAX_EXPANSION} times its size, which is the limit. "
            "If you trust the file, store it uncompressed."
        )


def check_memory(path: str, size: int) -> None:
    """Refuse to keep ``size`` bytes of one file if that leaves no room to work on them."""
    limit = physical_memory() // 2
    if size > limit:
        raise ValueError(
            f"{path}: the data needs more than the limit of {limit / 2**30:.1f} GiB, half of "
            "this machine's memory. Use fewer rows, or keep a part with shard=(rank, world_size)."
        )


def physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        # Windows has no sysconf. It does not overcommit either, so it raises MemoryError in time.
        return 2**62
