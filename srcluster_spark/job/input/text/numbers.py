"""How numbers are spelt in text. The patterns mean the same to Python and to Java."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from srcluster_spark.errors import InvalidInputError

SPACES = " \t\u00a0\u202f\u2009"
MINUS = "\u2212"
_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "?",
    "-",
    "--",
    ".",
    "..",
    "\\n",
    "inf",
    "-inf",
    "infinity",
    "-infinity",
}


@dataclass(frozen=True)
class NumberStyle:
    decimal: str

    @property
    def grouping(self) -> str:
        """The characters that may separate thousands."""
        return ("." if self.decimal == "," else ",") + "'\u2019" + SPACES.replace("\t", "")

    @property
    def pattern(self) -> str:
        mark, group = re.escape(self.decimal), f"[{self.grouping}]"
        whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}"
        return f"[-+{MINUS}]?(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+{MINUS}]?[0-9]+)?"


POINT, COMMA = NumberStyle("."), NumberStyle(",")
_AS_POINT, _AS_COMMA = re.compile(POINT.pattern).fullmatch, re.compile(COMMA.pattern).fullmatch


def is_number(cell: str) -> bool:
    return bool(_AS_POINT(cell) or _AS_COMMA(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def detect_style(cells: Iterable[str], delimiter: str, file: str) -> NumberStyle:
    """From the cells of the numeric columns. One such as 1,234 fits both styles, and so shows neither."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    point = [cell for cell in marked if _AS_POINT(cell) and not _AS_COMMA(cell)]
    comma = [cell for cell in marked if _AS_COMMA(cell) and not _AS_POINT(cell)]
    fix = "Say which with --decimal point or --decimal comma."
    if point or comma:
        if min(len(point), len(comma)) > max(len(point), len(comma)) / 20:
            raise InvalidInputError(f'{file} has both decimal points ("{point[0]}") and commas ("{comma[0]}").\n{fix}')
        return POINT if len(point) > len(comma) else COMMA
    # Commas between cells go with decimal points, and so do tabs and spaces unless a cell has a comma.
    doubtful = [cell for cell in marked if is_number(cell) and delimiter != "," and ("," in cell or delimiter == ";")]
    if doubtful:
        raise InvalidInputError(f'in {file}, the mark in "{doubtful[0]}" may be for decimals or for thousands.\n{fix}')
    return POINT
