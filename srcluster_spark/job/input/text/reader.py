"""Has Spark read delimited text in a known dialect."""

import re

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StringType, StructField, StructType

from srcluster_spark.job.input.table import Request, Table, hidden_name
from srcluster_spark.job.input.text.dialect import Dialect, Row
from srcluster_spark.job.input.text.numbers import MINUS, SPACES, NumberStyle, is_number
from srcluster_spark.spark.columns import literal, quoted

_PADDING = SPACES + "\x1a\ufeff"
_COMPARED_CELLS = 32  # enough to tell a title or header from a row


def read_text(session: SparkSession, path: str, dialect: Dialect, request: Request) -> Table:
    """Columns that are numeric in the sample, or named in the request, come as doubles; the others as text.

    A cell that is not a number becomes null, and so does every number in a line with too many cells.
    """
    # Spark can drop a header by its place, but only on the first line. Elsewhere it is known by its words.
    by_place = bool(
        dialect.header and not dialect.titles and dialect.delimiter != " " and all(map(is_number, dialect.header))
    )
    table = (
        _split_on_spaces(session, path, dialect)
        if dialect.delimiter == " "
        else _parse(session, path, dialect, header=by_place)
    )
    table = table.where(
        _is_row(dialect, [*dialect.titles, *([dialect.header] if dialect.header and not by_place else [])])
    )

    # One loop parses many columns: an expression for each would take Spark minutes to compile for a wide file.
    # Those that were asked for are apart, so that Spark can leave the others unparsed.
    asked = [index for index, name in enumerate(dialect.names) if request.names(name)]
    others = sorted({index for index, kind in enumerate(dialect.kinds) if kind == "number"} - set(asked))
    numbers: dict[int, str] = {}
    for array, indices in (("asked", asked), ("others", others)):
        if indices:
            cells = ", ".join(f"c{index}" for index in indices)
            parsed = f"transform(array({cells}), cell -> CASE WHEN NOT broken THEN {_number(dialect.style)} END)"
            table = table.selectExpr("*", f"{parsed} AS {array}")
            numbers |= {index: f"{array}[{place}]" for place, index in enumerate(indices)}

    columns, originals = [], {}
    for index, (name, kind) in enumerate(zip(dialect.names, dialect.kinds, strict=True)):
        if index in numbers and request.keep_originals:
            originals[name] = hidden_name(index)
            columns.append(f"c{index} AS {originals[name]}")
        if index in numbers or kind == "text" or not re.fullmatch(r"_c\d+", name):
            columns.append(f"{numbers.get(index, f'c{index}')} AS {quoted(name)}")
    return Table(table.selectExpr(*columns), originals)


def _parse(session: SparkSession, path: str, dialect: Dialect, *, header: bool) -> DataFrame:
    width, mark = len(dialect.names), dialect.delimiter
    table = session.read.csv(
        path,
        schema=StructType([StructField(name, StringType()) for name in [*(f"c{i}" for i in range(width)), "line"]]),
        sep=mark,
        header=header,
        escape='"',
        encoding=dialect.encoding,
        multiLine=dialect.quoted_line_breaks or _is_wide(dialect.encoding),
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord="line",
    )
    # Spark fills `line` where the number of cells is off. Too few are blanks, and spare ones may be empty.
    delimiter = re.escape(mark)
    bare = sql.regexp_replace(sql.regexp_replace("line", rf'(?:{delimiter}|\s|"")+$', ""), '"[^"]*"', "")
    return table.withColumn("broken", sql.col("line").isNotNull() & (sql.size(sql.split(bare, delimiter)) > width))


def _split_on_spaces(session: SparkSession, path: str, dialect: Dialect) -> DataFrame:
    lines = session.read.csv(
        path,
        schema="line string",
        sep="\x01",
        quote="",
        encoding=dialect.encoding,
        multiLine=_is_wide(dialect.encoding),
    )
    words = lines.select(sql.regexp_extract_all("line", sql.lit(r'"[^"]*"|[^ \t]+'), 0).alias("words"))
    width = len(dialect.names)
    # With a cell missing, nothing says which it is.
    return words.selectExpr(
        f"size(words) != {width} AS broken", *(f"btrim(get(words, {i}), '\"') AS c{i}" for i in range(width))
    )


def _is_wide(encoding: str) -> bool:
    """Spark cannot find line ends in these without decoding, so one task reads each file whole."""
    return bool(re.match(r"utf.?(16|32)", encoding, re.IGNORECASE))


def _is_row(dialect: Dialect, above: list[Row]) -> Column:
    """False for a line that is empty, or one of those `above` the table. Most lines show by their first cell."""
    width = len(dialect.names)
    cases = []
    for row in above:
        padded = [*row, *[""] * width][: min(width, _COMPARED_CELLS)]
        same = " AND ".join(f"{_trimmed(f'c{index}')} = {literal(text)}" for index, text in enumerate(padded))
        cases.append(f"WHEN {same} THEN false")
    # A later file with the same columns in another order would be misread without a sign.
    names = ", ".join(
        literal(name) for name in (dialect.header or [])[:_COMPARED_CELLS] if name and not is_number(name)
    )
    numeric = [index for index, kind in enumerate(dialect.kinds) if kind == "number"][:4]
    if names and numeric:
        message = "concat('CSV header does not conform to that of the first file. CSV file: ', input_file_name())"
        is_name = " OR ".join(f"c{index} IN ({names})" for index in numeric)
        cases.append(f"WHEN {is_name} THEN cast(raise_error({message}) AS BOOLEAN)")
    joined = f"concat_ws('', {', '.join(f'c{index}' for index in range(width))})"
    return sql.expr(f"CASE {' '.join(cases)} WHEN {_trimmed('c0')} != '' THEN true ELSE {_trimmed(joined)} != '' END")


def _trimmed(cell: str) -> str:
    return f"coalesce(btrim({cell}, {literal(_PADDING)}), '')"


def _number(style: NumberStyle) -> str:
    """Of `cell`. The first case is only a quick way for the most common spelling."""
    cell = _trimmed("cell")
    plain = f"translate({cell}, {literal(style.decimal + MINUS + style.grouping)}, '.-')"
    fraction = "([.][0-9]+)?" * (style.decimal == ".")
    return (
        f"CASE WHEN cell RLIKE '^-?[0-9]+{fraction}$' THEN try_cast(cell AS DOUBLE) "
        f"WHEN {cell} RLIKE {literal(f'^(?:{style.pattern})$')} THEN try_cast({plain} AS DOUBLE) "
        f"WHEN {cell} RLIKE '(?i)^[-+]?(nan|inf|infinity)$' THEN try_cast({cell} AS DOUBLE) END"
    )
