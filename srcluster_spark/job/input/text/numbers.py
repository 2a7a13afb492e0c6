"""How numbers are spelt in text. The patterns mean the same to Python and to Java."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from srcluster_spark.errors import InvalidInputError

SPACES = " \t\u00a0\u202f\u2009"
MINUS = "\u2212"
FULL_WIDTH, ASCII = "０１２３４５６７８９．，－＋", "0123456789.,-+"
_TO_ASCII = str.maketrans(FULL_WIDTH, ASCII)
_CURRENCY = f"(?:[{SPACES}]?[$€£¥][{SPACES}]?)?"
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
        size = f"(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+{MINUS}]?[0-9]+)?"
        amount, sign = f"{_CURRENCY}{size}{_CURRENCY}", f"[-+{MINUS}]"
        return rf"{sign}?{amount}|{_CURRENCY}{sign}{size}|{amount}[-{MINUS}]|{_CURRENCY}\({amount}\)"

    def value(self, cell: str) -> float | None:
        cell = cell.translate(_TO_ASCII)
        if not re.fullmatch(self.pattern, cell):
            return None
        size = re.sub(f"[{self.grouping}]", "", re.sub(AROUND, "", cell)).replace(",", ".").replace(MINUS, "-")
        return -float(size) if re.search(NEGATIVE, cell) else float(size)


AROUND = "^[^0-9.,]+|[^0-9.,]+$"  # signs, brackets and currencies
NEGATIVE = f"^[^0-9.,]*[-{MINUS}(]|[-{MINUS}]$"
POINT, COMMA = NumberStyle("."), NumberStyle(",")
_AS_POINT, _AS_COMMA = re.compile(POINT.pattern).fullmatch, re.compile(COMMA.pattern).fullmatch


def is_number(cell: str) -> bool:
    cell = cell if cell.isascii() else cell.translate(_TO_ASCII)
    return bool(_AS_POINT(cell) or _AS_COMMA(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def detect_style(cells: Iterable[str], delimiter: str, file: str, line: Callable[[str], str]) -> NumberStyle:
    """From the cells of the numeric columns. One such as 1,234 fits both styles, and so shows neither.

    `line` says where a cell is.
    """
    marked = [cell for cell in cells if "," in cell or "." in cell]
    point = [cell for cell in marked if _AS_POINT(cell) and not _AS_COMMA(cell)]
    comma = [cell for cell in marked if _AS_COMMA(cell) and not _AS_POINT(cell)]
    fix = "Say which with --decimal point or --decimal comma."
    if point or comma:
        if min(len(point), len(comma)) > max(len(point), len(comma)) / 20:
            raise InvalidInputError(
                f'{file} has both decimal points ("{point[0]}"{line(point[0])}) '
                f'and commas ("{comma[0]}"{line(comma[0])}).\n{fix}'
            )
        return POINT if len(point) > len(comma) else COMMA
    # Commas between cells go with decimal points, and so do tabs and spaces unless a cell has a comma.
    doubtful = [cell for cell in marked if is_number(cell) and delimiter != "," and ("," in cell or delimiter == ";")]
    if doubtful:
        raise InvalidInputError(
            f'in {file}, the mark in "{doubtful[0]}"{line(doubtful[0])} may be for decimals or for thousands.\n{fix}'
        )
    return POINT
