"""JSON Lines. Spark would read every line to find the schema; a fit takes it from a sample."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import ArrayType, DoubleType, StringType, StructField, StructType

from srcluster_spark.errors import InvalidInputError
from srcluster_spark.job.input.table import Request, Table, hidden_name
from srcluster_spark.job.input.text.dialect import SAMPLE_BYTES, column_kind
from srcluster_spark.job.input.text.encoding import decode_text, detect_encoding
from srcluster_spark.spark.columns import quoted


def read_json_lines(session: SparkSession, path: str, sample: bytes, file: str, request: Request) -> Table:
    """Numbers are read as text and then cast, so that a stray word is an invalid value of its row."""
    if (encoding := detect_encoding(sample)) != "UTF-8":
        raise InvalidInputError(f"{file} is in {encoding}, and JSON Lines must be UTF-8. Save it as that.")
    values = _sample_values(sample, file)
    lists = {
        key
        for key, cells in values.items()
        if any(isinstance(cell, list) and all(map(_is_entry, cell)) for cell in cells)
    }
    numeric = {key for key, cells in values.items() if request.names(key) or _is_numeric(cells)} - lists
    if request.keep_originals:  # every key and its true type are worth a pass
        frame = session.read.json(path)
    else:
        kinds = {key: ArrayType(DoubleType()) if key in lists else StringType() for key in values}
        frame = session.read.json(path, StructType([StructField(key, kind) for key, kind in kinds.items()]))
    parsed = [field.name for field in frame.schema if field.name in numeric and isinstance(field.dataType, StringType)]
    originals = {name: hidden_name(index) for index, name in enumerate(parsed) if request.keep_originals}
    frame = (
        frame.withColumns({hidden: sql.col(quoted(name)) for name, hidden in originals.items()}) if originals else frame
    )
    casts = {name: sql.expr(f"try_cast({quoted(name)} AS DOUBLE)") for name in parsed}
    return Table(
        frame.select([casts.get(name, sql.col(quoted(name))).alias(name) for name in frame.columns]), originals
    )


def _sample_values(sample: bytes, file: str) -> dict[str, list[Any]]:
    lines = re.split(r"[\r\n]", decode_text(sample))
    values = defaultdict(list)
    for line in lines[:-1] if len(sample) == SAMPLE_BYTES else lines:
        with suppress(ValueError, AttributeError):  # Spark makes such a line a row of nulls, which is reported
            for key, value in json.loads(line).items():
                values[key].append(value)
    if not values:
        raise InvalidInputError(
            f"{file} is not JSON Lines: it needs one object per line, of at most {SAMPLE_BYTES >> 20} MB.\n"
            "Turn an array of objects into that with: jq -c '.[]'"
        )
    return values


def _is_entry(value: object) -> bool:
    return value is None or (isinstance(value, int | float) and not isinstance(value, bool))


def _is_numeric(cells: list[Any]) -> bool:
    return column_kind(["" if cell is None else str(cell).strip() for cell in cells]) == "number"
