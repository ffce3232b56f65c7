"""Two columns of numbers from a file of text. What could be read in two ways is refused, with its line."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import nearest, show
from ..base.text import TYPOGRAPHY, decode

MOST_ROWS = 10**6
MOST_BYTES = 2**28  # A million rows of a dozen columns, with all their digits.
_BLANKS = " "
_DELIMITERS = (";", "\t", "|", _BLANKS, ",")  # A tie goes to the first, so a comma is a decimal one if it can be.
_VOTERS = 100  # The last lines, which choose the delimiter. The first may be a long preamble.
_COMMENT = ("#", "%", "!", "//")
# Fortran leaves out the letter before an exponent of three digits.
_LONG_EXPONENT = r"[+-]?[0-9]?\.[0-9]+[+-][0-9]{3}"
_NUMBER = re.compile(
    r"[+-]?([0-9]+(\.[0-9]*|,[0-9]+)?|[.,][0-9]+)([ed][+-]?[0-9]+)?" + f"|{_LONG_EXPONENT}", re.IGNORECASE
)
_MISSING = re.compile(r"|-+|\?|[+-]?(nan|inf)|#?n/?a|null|none|#\w+[!?]|#div/0!", re.IGNORECASE)
_HOLDS_NUMBER = re.compile(r"(?<!\w)\d")  # A digit that is not part of a name, as it is in CH1.
_BRACKETS = re.compile(r"\s*[(\[].*[)\]]$")  # A unit after a name.
_SAMPLING = ("start", "increment")
_UNIT = re.compile(r"[kMGmµμunp]?(s|V|A|W|Hz|K|G|T|m)")
_FULL_WIDTH = {0xFF01 + k: 0x21 + k for k in range(94)}  # As East Asian keyboards type ASCII.
_TRAILING_COMMENT = re.compile(r"\s#(\s.*|[a-z ]*)$")
_GROUPED = r"[+-]?[1-9][0-9]{0,2}[%s][0-9]{3}"  # With this mark, it may be a decimal fraction or a thousand.
_BINARY = {b"PK\x03\x04": "a workbook or an archive", b"\xd0\xcf\x11\xe0": "a workbook", b"\x93NUMPY": "a NumPy file"}

Columns = Sequence[int | str] | None


class Read(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    lines: list[int]


class _Layout(NamedTuple):
    delimiter: str
    numeric: tuple[int, ...]  # The columns that hold numbers.


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == _BLANKS else delimiter)
    return [cell.strip() for cell in cells]


def _layout(lines: list[str]) -> _Layout:
    """The one that most lines have."""
    votes: Counter[_Layout] = Counter()
    for delimiter in _DELIMITERS:
        for line in lines[-_VOTERS:]:
            numeric = tuple(k for k, cell in enumerate(_cells(line, delimiter)) if _NUMBER.fullmatch(cell))
            votes[_Layout(delimiter, numeric)] += len(numeric) > 1
    if not votes.total():
        raise ValueError("it has no rows of two numbers. Put the points in one column, and the values in the next")
    return votes.most_common(1)[0][0]


def _is_data(cells: list[str], layout: _Layout) -> bool:
    """Whether the cells are data. A row with a gap or a slip is too, so that it is not passed over as a title."""
    own = [cells[k] if k < len(cells) else "" for k in layout.numeric]
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in own]
    if numbers[0] and layout.delimiter != _BLANKS:
        return True
    return any(numbers) and all(_HOLDS_NUMBER.search(cell) or _MISSING.fullmatch(cell) for cell in own)


def _header(line: str, delimiter: str, width: int) -> list[str]:
    """The cells of a header. Between blanks, a name may have several words or a unit, so it is cut to fit the rows."""
    text = line.lstrip("".join(_COMMENT) + " ")
    cells = _cells(text, delimiter)
    if delimiter != _BLANKS or len(cells) == width:
        return cells
    others = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", text), re.split(r"\s{2,}|\t", text.strip())
    return next((x for x in others if len(x) == width), cells)


def _index(column: int | str, above: list[str], layout: _Layout, width: int) -> int:
    """A name is looked up in the lines above the data, from the last. A header may be a comment."""
    if not isinstance(column, str):
        return column
    headers = [_header(line, layout.delimiter, width) for line in reversed(above)]
    for header in headers:
        names = [(cell.lower(), _BRACKETS.sub("", cell).lower()) for cell in header]
        found = [k for k, (whole, _) in enumerate(names) if whole == column.strip().lower()]
        found = found or [k for k, (_, bare) in enumerate(names) if bare == column.strip().lower()]
        if found and not _fits(header, layout, width):
            raise ValueError(
                f"its header has {len(header)} cells and its rows have {width}, so {column!r} may be any column. "
                "Give the numbers of the columns, from 0"
            )
        if len(found) > 1:
            raise ValueError(f"it has {len(found)} columns named {column!r}. Give the number of one, from 0")
        if found:
            return found[0]
    known = next((header for header in headers if len(header) > layout.numeric[-1]), [])
    raise ValueError(f"it has no column {column!r}. {nearest(column, filter(None, known))[:-1]}")


def _fits(header: list[str], layout: _Layout, width: int) -> bool:
    """Whether its cells stand above those of the rows. An oscilloscope's settings may follow them."""
    named = [cell for cell in header if cell.lower() not in _SAMPLING]
    while len(named) > layout.numeric[-1] + 1 and not named[-1]:
        named.pop()
    return layout.numeric[-1] < len(named) <= width


def _sampling(above: list[str], delimiter: str) -> tuple[float, float] | None:
    """The start and the increment of the times, if the first column only counts the samples, as a Rigol's does."""
    for line, (names, values) in enumerate(itertools.pairwise(_cells(x, delimiter) for x in above if x.strip()), 2):
        given = dict(zip(map(str.lower, names), values))
        if given.keys() >= set(_SAMPLING):
            start, increment = _numbers([given[name] for name in _SAMPLING], [line] * 2)
            return start, increment
    return None


def _check_widths(rows: list[list[str]], lines: list[int], layout: _Layout, chosen: bool) -> None:
    """A stray delimiter would shift the columns, or cut off the decimals. A column of remarks does no harm."""
    if not chosen and len(layout.numeric) > 2:
        hint = " Decimal commas need semicolons or tabs between the columns." if layout.delimiter == "," else ""
        raise ValueError(
            f"it has {len(layout.numeric)} columns of numbers.{hint} "
            "Name those of the points and of the values in `columns`, by their headers or their numbers from 0"
        )
    units: set[str] = set()
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    for cells, line in zip(rows, lines):
        if chosen and (any(cells[usual:]) or (layout.delimiter == _BLANKS and len(cells) < usual)):
            raise ValueError(f"line {line} has {len(cells)} cells, where the others have {usual}")
        if not chosen and len(cells) > 2:
            rest = [cell for k, cell in enumerate(cells) if cell and k not in layout.numeric]
            units.update(filter(_UNIT.fullmatch, rest))
            if len(units) > 1 or any(map(_NUMBER.match, rest)):
                raise ValueError(
                    f"line {line} holds a third number, or another unit: {show(layout.delimiter.join(cells))}. "
                    "Remove it, or name the columns of the points and the values in `columns`"
                )


def _check_marks(columns: list[list[str]], lines: list[int], delimiter: str) -> None:
    """Either mark may part the decimals or the thousands. A table must show which."""
    marked = {
        mark: [(cell, line) for column in columns for cell, line in zip(column, lines) if mark in cell] for mark in ".,"
    }
    if marked["."] and marked[","]:
        point, first = marked["."][0]
        comma, second = marked[","][0]
        raise ValueError(
            f"line {first} has {point} and line {second} has {comma}. Use one decimal mark, and no thousands separator"
        )
    suspect = "." if delimiter == ";" else ","  # Spreadsheets write semicolons where the comma is the decimal mark.
    grouped = re.compile(_GROUPED % suspect)
    if marked[suspect] and all(grouped.fullmatch(cell) for cell, _ in marked[suspect]):
        cell, line = marked[suspect][0]
        raise ValueError(
            f"{cell} in line {line} may be a decimal fraction, or have a thousands separator. "
            "Save the numbers without such a separator, or with more decimals"
        )


def _numbers(column: list[str], lines: list[int]) -> np.ndarray:
    for cell, line in zip(column, lines):
        if _NUMBER.fullmatch(cell):
            continue
        if _MISSING.fullmatch(cell):
            raise ValueError(f"line {line} has a gap: a number is missing. Fill it in, or remove the line")
        raise ValueError(
            f"{show(cell)} in line {line} is not a number. "
            "Leave out units and thousands separators, and begin a remark with #"
        )
    plain = " ".join(column).lower().replace(",", ".").replace("d", "e")
    numbers = np.array(re.sub(r"(?<=\d)(?=[+-])", "e", plain).split(), float)
    if not np.isfinite(numbers).all():
        raise ValueError(f"the number in line {lines[np.isfinite(numbers).argmin()]} overflows")
    return numbers


def _read(content: bytes, columns: Columns) -> Read:
    for start, kind in _BINARY.items():
        if content.startswith(start):
            raise ValueError(f"it is {kind}, and not text. Save the table as CSV")
    text = decode(content)
    text = text if text.isascii() else text.translate(TYPOGRAPHY | _FULL_WIDTH)
    every = [_TRAILING_COMMENT.sub("", line) if "#" in line else line for line in text.split("\n")]
    lines = [k for k, line in enumerate(every, 1) if line.strip(' \t,;|"') and not _is_comment(line)]
    layout = _layout([every[k - 1] for k in lines[-_VOTERS:]])
    first = next(n for n, k in enumerate(lines) if _is_data(_cells(every[k - 1], layout.delimiter), layout))
    lines = lines[first:]
    if len(lines) > MOST_ROWS:
        raise ValueError(f"it has {len(lines):,} rows, above the limit of {MOST_ROWS:,}. Thin it out")
    rows = [_cells(every[k - 1], layout.delimiter) for k in lines]
    _check_widths(rows, lines, layout, columns is not None)
    above = every[: lines[0] - 1]
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    wanted = [_index(column, above, layout, usual) for column in columns or layout.numeric]
    if max(wanted) >= (width := max(map(len, rows))):
        raise ValueError(f"it has no column {max(wanted)}: its {width} columns count from 0")
    cells = [[row[k] if k < len(row) else "" for row in rows] for k in wanted]
    points, values = (_numbers(column, lines) for column in cells)
    _check_marks(cells, lines, layout.delimiter)
    if wanted[0] == 0 and (sampling := _sampling(above, layout.delimiter)) and np.all(points % 1 == 0):
        points = sampling[0] + points * sampling[1]
    return Read(points, values, lines)


def _is_comment(line: str) -> bool:
    """A spreadsheet's #N/A is a gap, and no comment."""
    text = line.lstrip(' \t"')
    return text.startswith(_COMMENT) and not re.match(r"#(N/A|[A-Z/0]+[!?])\"?[,;\t]", text)


def read_columns(name: str, content: bytes, columns: Columns = None) -> Read:
    """The points and the values in a file's content, with the line that each came from."""
    if columns is not None:
        pair = isinstance(columns, list | tuple) and len(columns) == 2
        if not pair or not all(isinstance(x, str) or (type(x) is int and x >= 0) for x in columns):
            raise TypeError(f"columns must be two headers, or two numbers that count from 0, not {show(columns)}.")
    try:
        if len(content) > MOST_BYTES:
            raise ValueError(f"it is larger than {MOST_BYTES // 2**20} MiB. Thin it out")
        return _read(content, columns)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"The table {name} cannot be read: {error}.") from None
