"""The one place where CSV files are read and written."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from vcm.core.errors import VcmError
from vcm.data.text import encoding_advice, legible, read_text
from vcm.system.files import PathLike

_DELIMITERS = ",;\t|"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MAX_LINES_ABOVE_HEADER = 30
# The minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
# Thousands are beyond doubt if spaces or apostrophes divide them, or if the other mark follows: 1 250 and 1.250,5.
_GROUPED = re.compile(
    r"(?P<whole>-?[1-9]\d{0,2}(?:(?P<mark>[,.])\d{3}(?:(?P=mark)\d{3})*|(?:[ '\xa0\u2019\u202f]\d{3})+))"
    r"(?:(?!(?P=mark))[,.](?P<fraction>\d+)|(?(mark)(?!)))"
)


def column_key(name: str) -> str:
    """`Avg BPP`, `avg_bpp` and `avgbpp` are one column."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).lower())


def parse_number(text: str, place: str, decimal_comma: bool = True) -> float:
    """`place` names the file and line for errors."""
    plain = text.translate(_TO_ASCII).strip().removesuffix("%").strip()
    if grouped := _GROUPED.fullmatch(plain):
        plain = re.sub(r"[^-\d]", "", grouped["whole"]) + f".{grouped['fraction'] or 0}"
    elif "," in plain:
        if "." in plain or plain.count(",") > 1 or (not decimal_comma and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", plain)):
            raise VcmError(f"{place}: {text!r} is ambiguous; write it with a decimal point and no thousands separator")
        plain = plain.replace(",", ".")
    try:
        value = float(plain)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise VcmError(f"{place}: {text!r} is not a number{encoding_advice(text)}")
    return value


@dataclass(frozen=True)
class Row:
    cells: Mapping[str, str]
    """By `column_key`."""
    place: str
    decimal_comma: bool

    def text(self, column: str) -> str:
        return legible(self.cells.get(column_key(column), ""), self.place)

    def first(self, columns: Iterable[str]) -> str:
        """The cell of whichever of these columns the table has."""
        return next((self.text(column) for column in columns if column_key(column) in self.cells), "")

    def number(self, column: str) -> float:
        return parse_number(self.text(column), f"{self.place}, column {column}", self.decimal_comma)


def _unguarded(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell).strip().strip("\0")
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def _header(lines: Sequence[str], required: Sequence[Sequence[str]]) -> tuple[int, list[str], str] | None:
    """Its line, its columns and its delimiter."""
    wanted = [{column_key(name) for name in group} for group in required]
    for number, line in enumerate(lines[:_MAX_LINES_ABOVE_HEADER]):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if all(group & {column_key(cell) for cell in cells} for group in wanted):
                return number, [_unguarded(cell) for cell in cells], delimiter
    return None


def header_of(text: str, required: Sequence[Sequence[str]]) -> list[str]:
    """The columns, as written, under which `read_table` would read a file that starts so. Empty if it would not."""
    found = _header(list(io.StringIO(text)), required)
    return found[1] if found else []


def read_table(path: PathLike, required: Sequence[Sequence[str]]) -> list[Row]:
    """Read the rows under the first line that has a column from each group of alternatives in `required`."""
    text = read_text(path)
    lines = list(io.StringIO(text))
    csv.field_size_limit(2**30)  # Open Images keeps whole masks in a cell.
    try:
        if (found := _header(lines, required)) is None:
            columns = " and ".join("/".join(group) for group in required)
            raise VcmError(f"{path}: found no header line with the columns {columns}{encoding_advice(text)}")
        return _rows(path, lines, found[0], [column_key(name) for name in found[1]], found[2])
    except csv.Error as error:
        raise VcmError(f"{path}: not valid CSV: {error}") from error


def _rows(path: PathLike, lines: list[str], header_line: int, header: list[str], delimiter: str) -> list[Row]:
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise VcmError(f"{path}: the column {repeated[0]} appears twice")
    reader = csv.reader(lines[header_line + 1 :], delimiter=delimiter, skipinitialspace=True)
    rows = []
    for record in reader:
        cells, place = [_unguarded(cell) for cell in record], f"{path}: line {header_line + 1 + reader.line_num}"
        if not any(cells) or [column_key(cell) for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            advice = encoding_advice("".join(cells)) or "; is a decimal comma unquoted?"
            raise VcmError(f"{place} has {len(cells)} cells under {len(header)} columns{advice}")
        rows.append(Row(dict(zip(header, cells, strict=False)), place, decimal_comma=delimiter == ";"))
    return rows


def split_cells(line: str) -> list[str]:
    """The cells of a line without a header: split at semicolons, tabs, commas or spaces, whichever it has first."""
    delimiter = next((mark for mark in ";\t," if mark in line.strip()), None)
    if delimiter == "," and len(re.findall(r"\d\s+[-\d.]", line)) > 1:  # Those are decimal commas.
        delimiter = None
    cells = [cell.strip(' \t"\xa0\0') for cell in line.split(delimiter)]
    if delimiter == "\t":
        cells = [word for cell in cells for word in cell.split() or [""]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_cells(path: PathLike) -> Iterator[tuple[str, list[str]]]:
    """Each line's place and cells, without empty lines and comments."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if (cells := split_cells(line.strip(" "))) and not cells[0].startswith("#"):
            yield f"{path}: line {number}", cells


def to_csv(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in (columns, *rows):
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell for cell in row
        )
    return buffer.getvalue()
