"""``load``: tell a file's format from its content, and hand it to the reader of that format."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import chain, islice

import numpy as np

from ._dataset import Dataset
from ._layout import SAMPLE_LINES, find_layout
from ._libsvm import looks_like_libsvm, read_libsvm
from ._npz import Pair, read_npz
from ._options import Options
from ._source import Block, read_chunks, text_blocks
from ._table import read_tables

_CONTENT_LINE = re.compile(rb"(?m)^[ \t]*+[^#\s].*")


def load(
    train: str | os.PathLike[str],
    test: str | os.PathLike[str] | None = None,
    *,
    target: str | int | None = None,
    drop: str | int | Iterable[str | int] = (),
    drop_missing: bool = False,
    header: bool | None = None,
    decimal: str | None = None,
    text_labels: bool = False,
    index_base: int | None = None,
    encoding: str | None = None,
    shard: tuple[int, int] | None = None,
) -> Dataset:
    """Read LIBSVM, CSV/TSV or npz files, plain or compressed with gzip, bzip2 or xz.

    LIBSVM gives sparse CSR tensors, the others dense ones. Labels are a tensor, or a NumPy array
    of str if they are text. Nothing is unpickled.

    Args:
        train: The training file. An npz file may hold the test set too.
        test: A test file of the same format. Both get the same columns.
        target: A table's label column, by name or by number from 1. By default the last.
        drop: Columns of a table to leave out, given in the same way.
        drop_missing: Leave out the rows of a table that have empty or missing cells.
        header: Whether a table has a header, where its content does not show it.
        decimal: A table's decimal mark, "." or ",", where its content does not show it.
        text_labels: Read a table's labels as text, even those that look like numbers.
        index_base: The first LIBSVM index. By default 0 if either file has that index, else 1.
        encoding: The encoding of text that is neither UTF-8, UTF-16 nor UTF-32.
        shard: ``(rank, world_size)`` keeps the rows ``[rank::world_size]`` of both sets, in memory
            proportional to that share. Width, index base and label type are the whole file's.

    Raises:
        ValueError: A file is broken, ambiguous or past a size limit. The message has the file,
            the line, the cause and the remedy.
        OSError: A file cannot be opened.
    """
    options = Options(
        target=target,
        drop=tuple(drop) if isinstance(drop, Iterable) and not isinstance(drop, str) else (drop,),
        drop_missing=drop_missing,
        header=header,
        decimal=decimal,
        text_labels=text_labels,
        index_base=index_base,
        encoding=encoding,
        shard=(0, 1) if shard is None else shard,
    )
    paths = [os.fsdecode(path) for path in ([train] if test is None else [train, test])]
    try:
        with ExitStack() as stack:
            files = [_File(path, encoding, stack) for path in paths]
            pairs = _read(files, options)
    except MemoryError:
        raise ValueError(
            f"{' and '.join(paths)}: out of memory. Use fewer rows, or keep a part with "
            "shard=(rank, world_size)."
        ) from None
    if len(pairs) == 1:
        return Dataset(*pairs[0])
    _check_alike(paths[-1], *pairs)
    return Dataset(*pairs[0], *pairs[1])


class _File:
    """An open file, read just far enough to know its format."""

    def __init__(self, path: str, encoding: str | None, stack: ExitStack) -> None:
        self.path = path
        chunks = read_chunks(path)
        stack.enter_context(closing(chunks))
        head = next(chunks, b"")
        self.chunks = chain([head], chunks)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            self.kind = "npz"
        else:
            self.lines, self.blocks = _peek(text_blocks(path, self.chunks, encoding))
            if not self.lines:
                raise ValueError(f"{path}: there is no data. It needs a line for each sample.")
            self.kind = "LIBSVM" if looks_like_libsvm(path, self.lines) else "CSV/TSV"


def _peek(blocks: Iterator[Block]) -> tuple[list[bytes], Iterator[Block]]:
    """The first lines that are neither blank nor comments, and the blocks from there on."""
    lines: list[bytes] = []
    taken = []
    for block in blocks:
        lines += [found[0] for found in islice(_CONTENT_LINE.finditer(block[1]), SAMPLE_LINES)]
        if lines:
            taken.append(block)
        if len(lines) >= SAMPLE_LINES or len(taken) == 8:
            break
    return lines[:SAMPLE_LINES], chain(taken, blocks)


def _read(files: list[_File], options: Options) -> Sequence[Pair]:
    train, test = files[0], files[-1]
    if test.kind != train.kind:
        raise ValueError(
            f"{test.path}: this looks like {test.kind}, but {train.path} looks like {train.kind}. "
            "Give both in one format."
        )
    options.check_applicable(train.path, train.kind)
    if train.kind == "LIBSVM":
        return read_libsvm([(file.path, file.blocks) for file in files], options)
    if train.kind == "CSV/TSV":
        layouts = [find_layout(f.path, f.lines, f.blocks, options.header) for f in files]
        return read_tables(layouts, options)
    pairs = read_npz(train.path, train.chunks, options, test=False)
    if test is not train:
        pairs[1:] = read_npz(test.path, test.chunks, options, test=True)
    return pairs


def _check_alike(path: str, train: Pair, test: Pair) -> None:
    def describe(pair: Pair) -> str:
        x, y = pair
        return (
            f"{x.shape[1]} features and {'text' if isinstance(y, np.ndarray) else 'numeric'} labels"
        )

    if describe(train) != describe(test):
        raise ValueError(
            f"{path}: the test set has {describe(test)}, but the training set has "
            f"{describe(train)}. Save both in the same form."
        )
