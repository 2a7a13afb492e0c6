"""Finds a text file's delimiter, title lines, header and numeric columns, from its start."""

import csv
import io
import logging
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

from srcluster_spark.errors import InvalidInputError
from srcluster_spark.job.input.text.encoding import decode_text, detect_encoding
from srcluster_spark.job.input.text.numbers import (
    COMMA,
    POINT,
    SPACES,
    NumberStyle,
    detect_style,
    is_missing,
    is_number,
)

log = logging.getLogger(__name__)

SAMPLE_BYTES = 1 << 20
MOST_COLUMNS = 5000
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}  # on a tie, the first wins
_SAMPLE_CELLS = 100_000
_MOST_TITLE_LINES = 100

Row = list[str]


@dataclass(frozen=True)
class Overrides:
    """What the user said; None is to be detected."""

    encoding: str | None = None
    delimiter: str | None = None  # a name in DELIMITERS, or the character
    decimal: str | None = None  # "point" or "comma"
    header: bool | None = None
    title_lines: int | None = None


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str  # a space stands for any run of spaces and tabs
    style: NumberStyle
    titles: list[Row]
    header: Row | None
    names: list[str]
    kinds: list[str]  # "number", "text" or "empty", as far as the sample shows
    quoted_line_breaks: bool

    def describe(self) -> str:
        delimiter = next((name for name, mark in DELIMITERS.items() if mark == self.delimiter), self.delimiter)
        traits = [
            self.encoding,
            f"{delimiter} between cells",
            "decimal comma" if self.style is COMMA else "decimal point",
        ]
        if self.titles:
            traits.append(f"{len(self.titles)} title line{'s' * (len(self.titles) > 1)}")
        return ", ".join([*traits, "a header" if self.header else "no header"])


def detect_dialect(sample: bytes, file: str, given: Overrides) -> Dialect:
    encoding = given.encoding or detect_encoding(sample)
    text = _whole_lines(decode_text(sample, encoding), file, is_cut=len(sample) == SAMPLE_BYTES)
    delimiter = DELIMITERS.get(given.delimiter, given.delimiter) if given.delimiter else _detect_delimiter(text)
    rows = _split(text, delimiter)
    skipped = _split("".join(text.splitlines(keepends=True)[: given.title_lines or 0]), delimiter)
    rows = rows[len(skipped) :]
    if not rows:
        raise InvalidInputError(f"{file} has no rows.")
    width = _usual_width(rows)
    if width > MOST_COLUMNS:
        raise InvalidInputError(f"{file} has {width:,} columns; the limit for text is {MOST_COLUMNS:,}. Use Parquet.")

    titles, header = _find_header(rows, width, given, file)
    body = rows[len(titles) + bool(header) :]
    if not body:
        raise InvalidInputError(f"{file} has a header but no rows.")
    width = max(width, len(header or []))
    columns = _columns(body, width)
    kinds = [column_kind(column) for column in columns]
    numbers = (cell for column, kind in zip(columns, kinds, strict=True) if kind == "number" for cell in column)
    style = {"point": POINT, "comma": COMMA}[given.decimal] if given.decimal else detect_style(numbers, delimiter, file)
    if len(sample) < SAMPLE_BYTES and re.fullmatch(r"(grand )?(totals?|sum):?", body[-1][0], re.IGNORECASE):
        log.warning(
            'warning: the last line of %s starts with "%s", and counts as a row like any other.', file, body[-1][0]
        )
    line_breaks = any("\n" in cell or "\r" in cell for row in rows for cell in row)
    return Dialect(encoding, delimiter, style, skipped + titles, header, _names(header, width), kinds, line_breaks)


def _whole_lines(text: str, file: str, *, is_cut: bool) -> str:
    if "\0" in text[:4096]:
        raise InvalidInputError(f"{file} is not text, nor of a format that the job reads. Check the path and --format.")
    if not is_cut:
        return text
    end = max(text.rfind("\n"), text.rfind("\r"))
    if not re.search(r"[\r\n][^\r\n]", text[: max(end, 0)]):
        raise InvalidInputError(
            f"{file} has a line of more than {SAMPLE_BYTES >> 11} KB, the limit for text. Use Parquet."
        )
    return text[:end]


def _split(text: str, delimiter: str, most_cells: int = _SAMPLE_CELLS) -> list[Row]:
    """The first rows that are not empty, with their cells trimmed."""
    if delimiter == " ":
        lines = (re.findall(r'"[^"]*"|[^ \t]+', line) for line in text.splitlines())
        parsed = ([cell.strip('"') for cell in cells] for cells in lines)
    else:
        parsed = (
            cells for cells in csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        )
    rows: list[Row] = []
    try:
        for cells in parsed:
            if any(row := [cell.strip(SPACES + "\x1a") for cell in cells]):
                rows.append(row)
                most_cells -= len(row)
            if most_cells < 0 and len(rows) > _MOST_TITLE_LINES:
                break
    except csv.Error:  # a quote that never closes; the rows before it must do
        pass
    return rows


def _usual_width(rows: list[Row]) -> int:
    """Titles are at the top, so the rows further down decide."""
    return Counter(len(row) for row in reversed(rows[min(len(rows) // 2, _MOST_TITLE_LINES) :])).most_common(1)[0][0]


def _detect_delimiter(text: str) -> str:
    """The one that leaves the most digits in cells that are numbers; a wrong one leaves cells such as 5;2."""

    def merit(delimiter: str) -> tuple[float, float] | None:
        rows = _split(text, delimiter, most_cells=2000)
        if not rows or (width := _usual_width(rows)) == 1:
            return None
        lower = rows[len(rows) // 2 :]
        digits = [(sum(map(str.isdigit, cell)), is_number(cell)) for row in lower for cell in row]
        in_numbers = sum(count for count, numeric in digits if numeric) / max(1, sum(count for count, _ in digits))
        return round(in_numbers, 2), round(sum(len(row) == width for row in lower) / len(lower), 1)

    merits = {delimiter: found for delimiter in DELIMITERS.values() if (found := merit(delimiter))}
    return max(merits, key=lambda delimiter: merits[delimiter], default=",")


def _columns(rows: list[Row], width: int) -> list[Row]:
    return [[row[index] for row in rows if index < len(row)] for index in range(width)]


def column_kind(cells: Row) -> str:
    """A few stray words leave a column numeric: they are invalid values, which the user must hear of."""
    present = [cell for cell in cells if not is_missing(cell)]
    if not present:
        return "number" if any(cells) else "empty"
    return "number" if 2 * sum(map(is_number, present)) >= len(present) else "text"


def _find_header(rows: list[Row], width: int, given: Overrides, file: str) -> tuple[list[Row], Row | None]:
    """The title lines, and the header if there is one."""
    if given.title_lines is not None and given.header is not None:
        return [], rows[0] if given.header else None
    kinds = [column_kind(column) for column in _columns(rows[min(len(rows) // 2, _MOST_TITLE_LINES) :], width)]
    numeric = [index for index, kind in enumerate(kinds) if kind == "number"]
    used = [index for index, kind in enumerate(kinds) if kind != "empty"]
    for index, row in enumerate(islice(rows, _MOST_TITLE_LINES if given.title_lines is None else 1)):
        cells = [row[column] for column in numeric if column < len(row)]
        numbers = [cell for cell in cells if is_number(cell)]
        words = sum(not (is_number(cell) or is_missing(cell)) for cell in cells)
        # An index column often has no name.
        names_all = len(row) > max(used, default=0) and all(row[column] for column in used if column)
        if names_all and not row[0].startswith("sep=") and given.header is not False:
            commented = row[0].startswith("#") and len(row) != width
            if not commented and (
                given.header or not numeric or words > len(numbers) or _are_years(numbers, rows[index + 1 :])
            ):
                return rows[:index], row
        if len(numbers) > len(numeric) / 2 and not row[0].startswith("#"):
            return _titles_without_header(rows[:index], width, given, file), None
    return [], rows[0] if given.header else None


def _titles_without_header(above: list[Row], width: int, given: Overrides, file: str) -> list[Row]:
    titles = []
    for row in above:
        if not row[0].startswith(("#", "sep=")):
            if len(row) == width and (any(map(is_number, row)) or all(map(is_missing, row))):
                break
            if given.header is None:
                raise InvalidInputError(
                    f'the line "{" ".join(row):.40}" of {file} is no row, and does not name all {width} columns.\n'
                    "If it is a title, pass --no-header. If it is the header, mend it or pass --delimiter."
                )
        titles.append(row)
    return titles


def _are_years(numbers: Row, below: list[Row]) -> bool:
    """Names such as 2014, 2015, 2016, above rows that hold nothing like them."""

    def years(cells: Row) -> bool:
        values = [int(cell) for cell in cells if re.fullmatch(r"(19|20)[0-9]{2}", cell)]
        return len(values) == len(cells) > 1 and all(0 < later - first <= 10 for first, later in pairwise(values))

    return years(numbers) and not any(
        all(re.fullmatch(r"[12][0-9]{3}", cell) for cell in cells)
        for row in below
        if (cells := [cell for cell in row if is_number(cell)])
    )


def _names(header: Row | None, width: int) -> list[str]:
    """Spark's own _c0, _c1, ... where a name is missing. A repeated name gets its column's number."""
    names: dict[str, str] = {}
    for index in range(width):
        name = " ".join(header[index].split()) if header and index < len(header) and header[index] else f"_c{index}"
        while name.lower() in names:
            name += f"_{index}"
        names[name.lower()] = name
    return list(names.values())
