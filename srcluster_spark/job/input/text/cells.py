"""What a column of text holds: numbers, vectors, truth values or words. Each kind has its SQL beside its test."""

import re

from srcluster_spark.job.input.text import numbers
from srcluster_spark.job.input.text.numbers import NumberStyle, is_missing, is_number
from srcluster_spark.spark.quoting import literal

PADDING = numbers.SPACES + "\x1a\ufeff\0"
# As Python, NumPy, PyTorch, JSON and PostgreSQL print them.
_VECTOR = r"(?s)^(?:array\(|tensor\()?[\[({].*[\])}]$"
_WRAPPING = r"np\.\w+|array|tensor|,?\s*dtype=[\w.]+|[\[\](){}]"
_ENTRY = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|-?inf|nan|None|null|\.\.\.", re.IGNORECASE)


def vector_length(cell: str) -> int:
    """0 for what is no vector."""
    if not re.match(_VECTOR, cell) or is_number(cell):
        return 0
    body = re.sub(_WRAPPING, " ", cell)
    entries = [each.strip() for each in body.split("," if "," in body else None)]
    return len(entries) * all(map(_ENTRY.fullmatch, entries))


def is_value(cell: str) -> bool:
    return is_number(cell) or vector_length(cell) > 0


def column_kind(cells: list[str]) -> str:
    """One of number, vector, list (of numbers, but hardly meant as features), truth, measure, text and empty.

    A few stray words leave a column numeric: they are invalid values, which the user must hear of.
    """
    present = [cell for cell in cells if not is_missing(cell)]
    if not present:
        return "number" if any(cells) else "empty"

    def mostly(count: int) -> bool:
        return 2 * count >= len(present)

    if mostly(sum(map(is_number, present))):
        return "number"
    lengths = [length for length in map(vector_length, present) if length]
    if mostly(len(lengths)):
        is_even = lengths.count(max(set(lengths), key=lengths.count)) >= 0.9 * len(lengths)
        return "vector" if is_even and mostly(sum("[" in cell for cell in present)) else "list"
    if mostly(sum(cell.lower() in ("true", "false") for cell in present)):
        return "truth"
    units = (re.fullmatch(r"(.*[0-9])\s?(%|[^\W\d]{1,3}|°\w?)", cell) for cell in present if len(cell) < 40)
    return "measure" if mostly(sum(bool(unit and is_number(unit[1])) for unit in units)) else "text"


def trimmed(cell: str) -> str:
    return f"coalesce(btrim({cell}, {literal(PADDING)}), '')"


def as_number(cell: str, style: NumberStyle) -> str:
    """Null for what is no number. The first case is only a quick way for the most common spelling."""
    text = f"translate({trimmed(cell)}, {literal(numbers.FULL_WIDTH)}, {literal(numbers.ASCII)})"
    bare = f"regexp_replace({text}, {literal(numbers.AROUND)}, '')"
    size = f"try_cast(translate({bare}, {literal(style.decimal + numbers.MINUS + style.grouping)}, '.-') AS DOUBLE)"
    fraction = "([.][0-9]+)?" * (style.decimal == ".")
    return (
        f"CASE WHEN {cell} RLIKE '^-?[0-9]+{fraction}([eE][-+]?[0-9]+)?$' THEN try_cast({cell} AS DOUBLE) "
        f"WHEN {text} RLIKE {literal(f'^(?:{style.pattern})$')} "
        f"THEN {size} * IF({text} RLIKE {literal(numbers.NEGATIVE)}, -1, 1) "
        f"WHEN {text} RLIKE '(?i)^[-+]?(nan|inf|infinity)$' THEN try_cast({text} AS DOUBLE) END"
    )


def as_vector(cell: str) -> str:
    """An entry that is no number is null."""
    body = f"btrim(regexp_replace({cell}, {literal(_WRAPPING)}, ' '), {literal(' ' + chr(10) + chr(13))})"
    spaces = literal(r"\s+")
    entries = f"IF(contains({body}, ','), split({body}, ','), split({body}, {spaces}))"
    return f"IF({trimmed(cell)} RLIKE {literal(_VECTOR)}, transform({entries}, each -> try_cast(each AS DOUBLE)), NULL)"


def as_truth(cell: str) -> str:
    return f"CASE lower({trimmed(cell)}) WHEN 'true' THEN 1D WHEN 'false' THEN 0D END"
