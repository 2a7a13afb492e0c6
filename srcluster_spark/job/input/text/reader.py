"""Has Spark read delimited text in a known dialect."""

import re
from functools import reduce
from operator import and_, or_

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StringType, StructField, StructType

from srcluster_spark.job.input.table import Request, Table, hidden_name
from srcluster_spark.job.input.text.dialect import Dialect, Row
from srcluster_spark.job.input.text.numbers import MINUS, SPACES, NumberStyle, is_number

_PADDING = SPACES + "\x1a\ufeff"
_COMPARED_CELLS = 64  # enough to tell a title or header from a row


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
    cells = [f"c{index}" for index in range(len(dialect.names))]
    trimmed = (f"coalesce(btrim({cell}, {_literal(_PADDING)}), '') AS {cell}" for cell in cells)
    table = table.selectExpr("broken", *trimmed, *(f"{cell} AS written{index}" for index, cell in enumerate(cells)))

    above = [*dialect.titles, *([dialect.header] if dialect.header and not by_place else [])]
    is_row = reduce(and_, (~_equals(row, cells) for row in above), sql.concat(*cells) != "")
    table = table.where(
        sql.when(~is_row, False).when(_is_other_header(dialect, cells), _refuse_other_header()).otherwise(True)
    )

    columns, originals = [], {}
    for index, (cell, name, kind) in enumerate(zip(cells, dialect.names, dialect.kinds, strict=True)):
        written = sql.col(f"written{index}")
        if kind == "number" or request.names(name):
            columns.append(sql.expr(f"CASE WHEN NOT broken THEN {_number(cell, dialect.style)} END").alias(name))
            if request.keep_originals:
                originals[name] = hidden_name(index)
                columns.append(written.alias(originals[name]))
        elif kind == "text" or not re.fullmatch(r"_c\d+", name):
            columns.append(written.alias(name))
    return Table(table.select(columns), originals)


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


def _equals(row: Row, cells: list[str]) -> Column:
    padded = [*row, *[""] * len(cells)]
    pairs = list(zip(cells, padded, strict=False))[:_COMPARED_CELLS]
    return sql.array(*(cell for cell, _ in pairs)) == sql.array(*(sql.lit(text) for _, text in pairs))


def _is_other_header(dialect: Dialect, cells: list[str]) -> Column:
    """A later file with the same columns in another order would be misread without a sign."""
    names = [name for name in dialect.header or [] if name and not is_number(name)][:_COMPARED_CELLS]
    numeric = [cell for cell, kind in zip(cells, dialect.kinds, strict=True) if kind == "number"][:4]
    return reduce(or_, (sql.col(cell).isin(names) for cell in numeric), sql.lit(False))


def _refuse_other_header() -> Column:
    message = sql.concat(sql.lit("CSV header does not conform to the first file's. CSV file: "), sql.input_file_name())
    return sql.raise_error(message).cast("boolean")


def _number(cell: str, style: NumberStyle) -> str:
    plain = f"translate({cell}, {_literal(style.decimal + MINUS + style.grouping)}, '.-')"
    return (
        f"CASE WHEN {cell} RLIKE {_literal(f'^(?:{style.pattern})$')} THEN try_cast({plain} AS DOUBLE) "
        f"WHEN {cell} RLIKE '(?i)^[-+]?(nan|inf|infinity)$' THEN try_cast({cell} AS DOUBLE) END"
    )


def _literal(text: str) -> str:
    return "'" + "".join(char if char.isalnum() else f"\\u{ord(char):04x}" for char in text) + "'"
