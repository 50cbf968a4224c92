"""The shape of a delimited text file: its delimiter, title, header and rows."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, product, takewhile

from ._cells import MISSING, is_number, is_text
from ._options import line_error, option, quote
from ._source import Block

SAMPLE_LINES = 200

# A row's line number and its cells, trimmed.
Row = tuple[int, list[str]]

# In order of preference: a file with semicolons often has commas too, and any file has spaces.
_DELIMITERS = "\t;|, "


@dataclass(frozen=True)
class Layout:
    """A table that is ready to be read."""

    path: str
    delimiter: str
    names: list[str]  # Empty strings if there is no header.
    sample: list[Row]  # The first rows of data.
    rows: Iterator[Row]  # All rows of data, each as long as ``names``.

    def describe(self, column: int) -> str:
        return quote(self.names[column]) if self.names[column] else str(column + 1)


def find_layout(
    path: str, first_lines: list[bytes], blocks: Iterator[Block], header: bool | None
) -> Layout:
    delimiter = _find_delimiter([_decode(line[:4096]) for line in first_lines])
    rows = _split_rows(path, blocks, delimiter)
    sample = _take_sample(rows)
    width = _find_width([cells for _, cells in sample])
    if width < 2:
        raise line_error(
            path,
            sample[0][0] if sample else 1,
            "expected LIBSVM (label index:value ...), or a table with features and a label. "
            "Separate its columns by commas, semicolons, tabs, bars or spaces.",
        )
    start, has_header = _find_start(path, sample, width, header)
    names = [""] * width
    if has_header:
        line, names = sample[start]
        names = [unicodedata.normalize("NFC", name) for name in names[: _filled_width(names)]]
        # A header may be longer than the data, if the last columns are empty, but no shorter.
        if len(names) < width:
            raise line_error(
                path,
                line,
                f"the header names {len(names)} columns but the rows have {width}. "
                "Name every column, and put quotes around cells that hold the delimiter.",
            )
    sample = list(_fit(path, iter(sample[start + has_header :]), len(names)))
    if not sample:
        raise ValueError(f"{path}: there is a header but no data. Add a row for each sample.")
    return Layout(path, delimiter, names, sample, chain(sample, _fit(path, rows, len(names))))


def _decode(text: bytes) -> str:
    # Bytes of an unnamed code page survive as surrogates, and matter only in labels and names.
    return text.decode(errors="surrogateescape")


def _find_delimiter(lines: list[str]) -> str:
    """The preferred delimiter among those that cut about as many lines into numbers as any."""
    only_numbers: Counter[str] = Counter()
    some_numbers: Counter[str] = Counter()
    occurs: Counter[str] = Counter()
    for line, delimiter in product(lines, _DELIMITERS):
        line = line.replace("\t", " ") if delimiter == " " else line
        with suppress(csv.Error):
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
            if len(cells) > 1 and (delimiter != " " or sum(map(bool, cells)) > 1):
                occurs[delimiter] += 1
                only_numbers[delimiter] += not any(map(is_text, cells))
                some_numbers[delimiter] += not all(map(is_text, filter(None, cells)))
    scores = some_numbers if some_numbers.total() else occurs
    # Numbers between spaces, as in "0,5 1,5", also give some numbers when cut at the commas.
    if 2 * max(only_numbers.values(), default=0) > max(scores.values(), default=0):
        scores = only_numbers
    best = max(scores.values(), default=0)
    return next((d for d in _DELIMITERS if 3 * scores[d] >= 2 * best > 0), ",")


def _split_rows(path: str, blocks: Iterator[Block], delimiter: str) -> Iterator[Row]:
    """The rows that have any content."""
    done = 0

    def lines() -> Iterator[str]:
        for first, text in blocks:
            for number, line in enumerate(_decode(text).split("\n")[:-1], first):
                if delimiter == " ":
                    line = line.replace("\t", " ").strip()
                in_quotes = number > done + 1
                yield "\n" if not in_quotes and _is_comment(line, delimiter) else line + "\n"

    # Unless it is strict, the reader lets a stray quote swallow the rows after it.
    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            line, done = done + 1, reader.line_num
            if any(cells := list(map(str.strip, cells))):
                yield line, cells
    except csv.Error:
        raise line_error(
            path,
            done + 1,
            f"a stray quote, or a cell past the limit of {csv.field_size_limit():,} characters. "
            "A cell that opens with a quote must end with one, and double any inside it.",
        ) from None


def _is_comment(line: str, delimiter: str) -> bool:
    # Rows that open with #N/A, or with a column named #, are not comments.
    line = line.lstrip(" ")
    return line.startswith(("# ", "##")) or (
        line.startswith("#") and (delimiter == " " or delimiter not in line)
    )


def _take_sample(rows: Iterator[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in rows:
        sample.append(row)
        cells += len(row[1])
        if len(sample) == SAMPLE_LINES or (cells > 50_000 and len(sample) > 5):
            break
    return sample


def _filled_width(cells: list[str]) -> int:
    return next((end for end in range(len(cells), 0, -1) if cells[end - 1]), 0)


def _find_width(rows: list[list[str]]) -> int:
    """The usual number of cells in a row of data, less those that trailing delimiters make."""
    rows = [cells for cells in rows if len(cells) > 1 and any(map(is_number, cells))] or rows
    if not rows:
        return 0
    [(usual, _)] = Counter(map(len, rows)).most_common(1)
    return max(_filled_width(cells) for cells in rows if len(cells) == usual)


def _find_start(path: str, sample: list[Row], width: int, header: bool | None) -> tuple[int, bool]:
    """The number of title rows, and whether a header follows them."""
    rows = [cells for _, cells in sample]

    def is_preamble(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        return is_text(filled[0]) and (len(filled) < width or not any(map(is_number, filled)))

    def is_title(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        if len(filled) == 1:
            # A row of data with the wrong delimiter is one cell of text too.
            words = re.split(f"[{_DELIMITERS}]+", filled[0])
            return 2 * sum(map(is_text, words)) >= len(words)
        return len(cells) < width and all(map(is_text, filled))

    if header is not False:
        # Above a header anything with words may stand, as in "Exported;2024".
        preamble = list(takewhile(is_preamble, rows))
        words = [0 if any(map(is_number, c)) else sum(map(is_text, c)) for c in preamble]
        fullest = max(words, default=0)
        if 2 * fullest > width:
            return words.index(width if width in words else fullest), True
    start = len(list(takewhile(is_title, rows[:-1])))
    if header is None and (doubt := _doubt(rows[start], rows[start + 1 :])):
        raise line_error(
            path,
            sample[start][0],
            f"this may be a header or a row of data, since {doubt}. "
            f"Pass {option('header', True)} or {option('header', False)}, or correct the row.",
        )
    return start, bool(header)


def _doubt(first: list[str], others: list[list[str]]) -> str | None:
    """Why a first row that has numbers may be a header all the same."""
    for column, cell in enumerate(first):
        if is_text(cell):
            below = [cells[column] for cells in others if column < len(cells)]
            below = [other for other in below if other not in MISSING]
            if below and not any(map(is_text, below)):
                return f"{quote(cell)} stands above numbers"
    # pandas names columns 0, 1, 2... unless it is told otherwise.
    names = first[1:] if first[0] == "" else first
    count = max(3, len(names) - 1)
    if names[:count] == [str(column) for column in range(count)]:
        return "it counts 0, 1, 2"
    return None


def _fit(path: str, rows: Iterator[Row], width: int) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) != width:
            if len(cells) < width or any(cells[width:]):
                raise line_error(
                    path,
                    line,
                    f"expected {width} cells but found {len(cells)}, starting with "
                    f"{quote(cells[0])}. Correct the row or remove it, and put quotes around "
                    "cells that hold the delimiter.",
                )
            cells = cells[:width]
        yield line, cells
