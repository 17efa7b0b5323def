"""The one place where CSV files are read and written."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from vcm.core.errors import VcmError
from vcm.data.text import read_text
from vcm.system.files import PathLike

_DELIMITERS = ",;\t|"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MAX_LINES_ABOVE_HEADER = 30


def column_key(name: str) -> str:
    """`Avg BPP`, `avg_bpp` and `avgbpp` are one column."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def parse_number(text: str, place: str, decimal_comma: bool = True) -> float:
    """`place` names the file and line for errors."""
    plain = text.strip().removesuffix("%").strip().replace("\u2212", "-")
    if "," in plain:
        if "." in plain or plain.count(",") > 1 or (not decimal_comma and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", plain)):
            raise VcmError(f"{place}: {text!r} is ambiguous; write it with a decimal point and no thousands separator")
        plain = plain.replace(",", ".")
    try:
        value = float(plain)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise VcmError(f"{place}: {text!r} is not a number")
    return value


@dataclass(frozen=True)
class Row:
    cells: Mapping[str, str]
    """By `column_key`."""
    place: str
    decimal_comma: bool

    def text(self, column: str) -> str:
        return self.cells.get(column_key(column), "")

    def number(self, column: str) -> float:
        return parse_number(self.text(column), f"{self.place}, column {column}", self.decimal_comma)


def _unguarded(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def read_table(path: PathLike, required: Sequence[Sequence[str]]) -> list[Row]:
    """Read the rows under the first line that has a column from each group of alternatives in `required`."""
    lines = read_text(path).splitlines(keepends=True)
    wanted = [{column_key(name) for name in group} for group in required]
    csv.field_size_limit(2**30)  # Open Images keeps whole masks in a cell.
    try:
        for number, line in enumerate(lines[:_MAX_LINES_ABOVE_HEADER]):
            for delimiter in _DELIMITERS:
                header = [column_key(cell) for cell in next(csv.reader([line], delimiter=delimiter), [])]
                if all(group & set(header) for group in wanted):
                    return _rows(path, lines, number, header, delimiter)
    except csv.Error as error:
        raise VcmError(f"{path}: not valid CSV: {error}") from error
    columns = " and ".join("/".join(group) for group in required)
    raise VcmError(f"{path}: found no header line with the columns {columns}")


def _rows(path: PathLike, lines: list[str], header_line: int, header: list[str], delimiter: str) -> list[Row]:
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise VcmError(f"{path}: the column {repeated[0]} appears twice")
    reader = csv.reader(lines[header_line + 1 :], delimiter=delimiter, skipinitialspace=True)
    rows = []
    for record in reader:
        cells, place = [_unguarded(cell) for cell in record], f"{path}: line {header_line + 1 + reader.line_num}"
        if not any(cells) or [column_key(cell) for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            raise VcmError(f"{place} has {len(cells)} cells under {len(header)} columns; is a decimal comma unquoted?")
        rows.append(Row(dict(zip(header, cells, strict=False)), place, decimal_comma=delimiter == ";"))
    return rows


def to_csv(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in (columns, *rows):
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell for cell in row
        )
    return buffer.getvalue()
