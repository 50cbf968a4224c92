"""Which columns of a table are the features, and which is the label."""

import unicodedata
from collections import Counter
from numbers import Integral
from typing import NamedTuple

from ._cells import MISSING, is_text
from ._layout import Layout
from ._options import Options, line_error, listing, option


class Columns(NamedTuple):
    """Positions in a row."""

    features: list[int]
    label: int
    spacers: list[int]  # Columns with no name and, in the sample, no content.


def choose_columns(table: Layout, options: Options) -> Columns:
    dropped = {_find(table, name) for name in options.drop}
    target = None if options.target is None else _find(table, options.target)
    if target in dropped:
        raise ValueError(f"{table.path}: {options.target!r} is both the target and dropped.")
    spacers = [column for column in _spacers(table) if column not in dropped | {target}]
    dropped.update(spacers)
    if 0 not in dropped | {target} and any(table.names) and not table.names[0]:
        _check_row_numbers(table)
        dropped.add(0)
    used = [column for column in range(len(table.names)) if column not in dropped]
    if len(used) < 2:
        raise ValueError(
            f"{table.path}: a feature and a label need two columns, and {len(used)} remain. "
            "Drop fewer, or add one."
        )
    label = used[-1] if target is None else target
    columns = Columns([column for column in used if column != label], label, spacers)
    _refuse_text(table, columns, options)
    return columns


def match_columns(test: Layout, train: Layout, columns: Columns) -> Columns:
    """The training table's columns in the test table: by name, or else by position."""
    if test.names == train.names or not (any(test.names) and any(train.names)):
        if len(test.names) != len(train.names):
            raise line_error(
                test.path,
                test.sample[0][0],
                f"{len(test.names)} columns, but {train.path} has {len(train.names)}. "
                "Give both files the same columns.",
            )
        return columns
    counts = Counter(test.names)
    wanted = [*columns.features, columns.label]
    shared = Counter(train.names[column] for column in wanted)
    absent = [c for c in wanted if counts[train.names[c]] != 1 or shared[train.names[c]] != 1]
    if absent:
        raise ValueError(
            f"{test.path}: these columns of {train.path} are missing or repeated: "
            f"{listing([train.describe(c) for c in absent])}. Give both files the same header."
        )
    positions = {name: column for column, name in enumerate(test.names)}
    *features, label = (positions[train.names[column]] for column in wanted)
    return Columns(features, label, [])


def _find(table: Layout, key: str | int) -> int:
    """The position of a column given by name, or by number from 1 (from -1 at the end)."""
    width = len(table.names)
    name = unicodedata.normalize("NFC", str(key).strip())
    if name and not isinstance(key, Integral) and name in table.names:
        if table.names.count(name) > 1:
            raise ValueError(f"{table.path}: several columns are named {key!r}. Give its number.")
        return table.names.index(name)
    if name.removeprefix("-").isdecimal() and 1 <= abs(int(name)) <= width:
        return int(name) - 1 if int(name) > 0 else width + int(name)
    remedy = f"Give a number from 1 to {width}"
    if any(table.names):
        remedy += f", or one of {listing([table.describe(c) for c in range(width)])}."
    else:
        remedy += f", since no header was found. If there is one, pass {option('header', True)}."
    if any(map(is_undecoded, table.names)):
        remedy += f" The header is not UTF-8: try {option('encoding', 'cp1252')}."
    raise ValueError(f"{table.path}: there is no column {key!r}. {remedy}")


def is_undecoded(text: str) -> bool:
    return any("\udc80" <= character <= "\udcff" for character in text)


def _spacers(table: Layout) -> list[int]:
    # Without a header, an empty column between others is more likely data that is missing.
    unnamed = [column for column, name in enumerate(table.names) if not name]
    empty = [c for c in unnamed if not any(cells[c] for _, cells in table.sample)]
    return empty if any(table.names) else [c for place, c in enumerate(empty) if c == place]


def _check_row_numbers(table: Layout) -> None:
    """pandas and R write an index with no name. As a feature it could give the label away."""
    first = [cells[0] for _, cells in table.sample]
    if not any(first == [str(start + k) for k in range(len(first))] for start in (0, 1)):
        raise line_error(
            table.path,
            table.sample[0][0],
            "the first column has no name, so it may be an index. Leave it out with "
            f"{option('drop', [1])}, or name it in the header.",
        )


def _refuse_text(table: Layout, columns: Columns, options: Options) -> None:
    """Name all columns of text at once. A stray word among numbers is reported on reading."""
    text = []
    for column in columns.features:
        filled = (cells[column] for _, cells in table.sample if cells[column] not in MISSING)
        if is_text(next(filled, "")) and all(map(is_text, filled)):
            text.append(column)
    if not text:
        return
    line, _ = next(row for row in table.sample if is_text(row[1][text[0]]))
    keys = [_key(table, column) for column in text[:12]]
    message = (
        f"features must be numbers, but these columns hold text: "
        f"{listing([table.describe(column) for column in text])}. "
        f"Encode them as numbers, or leave them out with {option('drop', [*options.drop, *keys])}."
    )
    if options.target is None:
        message += (
            f" The label is the last column, {table.describe(columns.label)}, unless you name "
            f"another, as in {option('target', keys[0])}."
        )
    raise line_error(table.path, line, message)


def _key(table: Layout, column: int) -> str | int:
    """What to type to select this column."""
    name = table.names[column]
    usable = 0 < len(name) <= 40 and name.isprintable() and table.names.count(name) == 1
    return name if usable else column + 1
