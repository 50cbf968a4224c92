"""CSV and TSV tables to dense tensors."""

import math
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import compress, islice

import numpy as np
import torch

from . import _limits
from ._cells import MISSING, find_decimal, is_ambiguous, is_number, to_number
from ._columns import Columns, choose_columns, is_undecoded, match_columns
from ._layout import Layout, Row
from ._options import Options, line_error, listing, option, quote

BLOCK_CELLS = 2**14


def read_tables(
    tables: Iterable[Layout], options: Options
) -> list[tuple[torch.Tensor, torch.Tensor | np.ndarray]]:
    """``(x, y)`` for the training table and any after it, with the same columns and label type."""
    readers: list[_Reader] = []
    pairs = []
    for table in tables:
        if readers:
            train = readers[0]
            columns = match_columns(table, train.table, train.columns)
            readers.append(_Reader(table, columns, options, train.text_labels))
        else:
            columns = choose_columns(table, options)
            readers.append(_Reader(table, columns, options, options.text_labels or None))
        pairs.append(readers[-1].read())
    return pairs


class _Reader:
    """Reads one table in blocks. The first cells that show a convention fix it for the file."""

    def __init__(
        self, table: Layout, columns: Columns, options: Options, text_labels: bool | None
    ) -> None:
        self.table, self.columns, self.options = table, columns, options
        self.used = [*columns.features, columns.label]
        self.text_labels = text_labels
        self.decimal = options.decimal
        self.classes: dict[str, int] = {}

    def read(self) -> tuple[torch.Tensor, torch.Tensor | np.ndarray]:
        x, y = bytearray(), bytearray()
        seen = 0
        for rows in self._blocks():
            if self.text_labels is None:
                self.text_labels = not is_number(rows[0][1][-1])
            numbers = self._numbers(rows)
            kept = self.options.kept(seen)
            if self.text_labels:
                labels = np.array([self._class(line, cells[-1]) for line, cells in rows], np.int64)
            else:
                numbers, labels = numbers[:, :-1], numbers[:, -1]
            x += numbers[kept].tobytes()
            y += labels[kept].tobytes()
            _limits.check_memory(self.table.path, len(x) + len(y))
            seen += len(rows)
        if not seen:
            raise ValueError(
                f"{self.table.path}: every row has a missing value. Leave out the columns that "
                "are mostly empty with drop (--drop)."
            )
        features = torch.from_numpy(np.frombuffer(x).reshape(-1, len(self.columns.features)))
        if not self.text_labels:
            return features, torch.from_numpy(np.frombuffer(y))
        names = np.array([unicodedata.normalize("NFC", name) for name in self.classes])
        _limits.check_memory(self.table.path, len(x) + len(features) * names.itemsize)
        return features, names[np.frombuffer(y, np.int64)]

    def _blocks(self) -> Iterator[list[Row]]:
        rows = self._complete_rows()
        while block := list(islice(rows, max(1, BLOCK_CELLS // len(self.used)))):
            yield block

    def _complete_rows(self) -> Iterator[Row]:
        """Each row's features and then its label."""
        for line, cells in self.table.rows:
            for column in self.columns.spacers:
                if cells[column]:
                    raise self._error(
                        line,
                        column,
                        f"{quote(cells[column])} stands in a column that starts out empty. "
                        f"Leave it out with {option('drop', [column + 1])}.",
                    )
            used = [cells[column] for column in self.used]
            if MISSING.isdisjoint(used):
                yield line, used
            elif not self.options.drop_missing:
                empty = compress(self.used, map(MISSING.__contains__, used))
                raise line_error(
                    self.table.path,
                    line,
                    "empty or missing cells in the columns "
                    f"{listing([self.table.describe(column) for column in empty])}. "
                    f"Fill them in, or leave out such rows with {option('drop_missing', True)}.",
                )

    def _numbers(self, rows: list[Row]) -> np.ndarray:
        width = len(self.used) - bool(self.text_labels)
        cells = [cell for _, row in rows for cell in row[:width]]

        def error(place: int, message: str) -> ValueError:
            return self._error(rows[place // width][0], self.used[place % width], message)

        self.decimal = self.decimal or find_decimal(cells)
        joined = "".join(cells)
        if self.decimal is None and ("." in joined or "," in joined):
            # 1.234 is a fraction, except where semicolons suggest a European spreadsheet.
            for place, cell in enumerate(cells):
                if is_ambiguous(cell) and ("," in cell or self.table.delimiter == ";"):
                    raise error(
                        place,
                        f"{quote(cell)} may be a fraction or thousands. Name the decimal mark: "
                        f"{option('decimal', '.')} or {option('decimal', ',')}.",
                    )
            self.decimal = "."
        numbers = self._convert(cells, joined)
        if not np.isfinite(numbers).all():
            place = int(np.isfinite(numbers).argmin())
            raise error(place, self._explain(cells[place], self.used[place % width]))
        return numbers.reshape(len(rows), width)

    def _convert(self, cells: list[str], joined: str) -> np.ndarray:
        decimal = self.decimal or "."
        # float is several times faster, and agrees with to_number unless these characters occur.
        if "_" not in joined and (decimal == "." or "." not in joined):
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            with suppress(ValueError):
                return np.fromiter(map(float, plain), np.float64, len(cells))
        return np.array([to_number(cell, decimal) for cell in cells])

    def _explain(self, cell: str, column: int) -> str:
        if is_number(cell) and math.isnan(to_number(cell, self.decimal or ".")):
            return (
                f"{quote(cell)} is not a number when the decimal mark is {self.decimal!r}. "
                "Use one mark throughout, and check decimal (--decimal) if you gave it."
            )
        remedy = f"leave the column out with {option('drop', [column + 1])}"
        if column == self.columns.label:
            remedy = f"read all labels as names of classes with {option('text_labels', True)}"
        return f"{quote(cell)} is not a finite number. Correct it, or {remedy}."

    def _class(self, line: int, label: str) -> int:
        if label not in self.classes:
            if fault := self._label_fault(label):
                raise self._error(line, self.columns.label, f"the label {quote(label)} {fault}.")
            self.classes[label] = len(self.classes)
        return self.classes[label]

    def _label_fault(self, label: str) -> str | None:
        if is_undecoded(label):
            return f"is not UTF-8. Name the file's encoding, as in {option('encoding', 'cp1252')}"
        if len(label) > _limits.MAX_LABEL_CHARACTERS:
            return f"is past the limit of {_limits.MAX_LABEL_CHARACTERS} characters. Shorten it"
        if is_number(label) and not self.options.text_labels:
            return (
                "is a number, but the first label is text. Correct one of them, or read all "
                f"labels as names of classes with {option('text_labels', True)}"
            )
        return None

    def _error(self, line: int, column: int, message: str) -> ValueError:
        where = f"in column {self.table.describe(column)}"
        return line_error(self.table.path, line, f"{where}, {message}")
