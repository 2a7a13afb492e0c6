"""Opens the job's input. The driver finds the files and their schema itself, so no executor is waited for."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from srcluster_spark.engine.columns import holds_features
from srcluster_spark.engine.failures import plain_errors
from srcluster_spark.engine.files import Location
from srcluster_spark.errors import InvalidInputError, listed
from srcluster_spark.job.options import FitOptions
from srcluster_spark.job.text.dialect import SAMPLE_BYTES, Overrides, detect_dialect
from srcluster_spark.job.text.reader import read_text

log = logging.getLogger(__name__)

# For a session of the job's own, and only where the user has not set them.
_READING = {
    # Spark would list many paths in a job, which a frozen executor could stall.
    "spark.sql.sources.parallelPartitionDiscovery.threshold": str(2**31 - 1),
    # Spark would cut files by the number of live cores, so a lost executor would change the model.
    "spark.sql.files.minPartitionNum": "16",
    # Unless it parses whole lines, Spark does not notice one with too many cells, whose values may have shifted.
    "spark.sql.csv.parser.columnPruning.enabled": "false",
    "spark.sql.legacy.javaCharsets": "true",  # Spark 4 refuses code pages without this
}
_OTHER_FORMATS = {b"ORC": "ORC", b"PK\x03\x04": "a zip archive or spreadsheet", b"{": "JSON", b"[{": "JSON"}


@contextmanager
def read_input(spark: SparkSession, options: FitOptions) -> Iterator[DataFrame]:
    """The frame belongs to a session of its own, which is the active one within the block."""
    session = spark.newSession()
    given = dict(spark.sparkContext.getConf().getAll())
    for key, value in _READING.items():
        session.conf.set(key, given.get(key, value))
    activate = session._jsparkSession.setActiveSession
    activate(session._jsparkSession)
    try:
        with plain_errors():
            frame = _open(session, options)
        yield frame
    finally:
        activate(spark._jsparkSession)


def _open(session: SparkSession, options: FitOptions) -> DataFrame:
    path, file_format = options["input"], options["format"]
    first = _first_file(Location(session, path))
    start = first.read(4)
    if file_format == "parquet" or (not file_format and (start == b"PAR1" or first.text.endswith(".parquet"))):
        return session.read.schema(_parquet_schema(first)).parquet(path)
    other = next((name for magic, name in _OTHER_FORMATS.items() if start.startswith(magic)), None)
    if other and not file_format:
        raise InvalidInputError(f"{path} looks like {other}. The job reads Parquet and CSV; convert it to one.")
    given = Overrides(*(options[key] for key in ("encoding", "delimiter", "decimal", "header", "title-lines")))
    dialect = detect_dialect(first.read(SAMPLE_BYTES, decompress=True), first.path.getName(), given)
    log.info("reading text: %s", dialect.describe())
    return read_text(session, path, dialect, [*(options["columns"] or []), options["weight-column"] or ""])


def default_features(frame: DataFrame, weight: str | None) -> list[str]:
    fields = [field for field in frame.schema if field.name.lower() != (weight or "").lower()]
    features = [field.name for field in fields if holds_features(field.dataType)]
    others = listed(f'"{field.name}"' for field in fields if field.name not in features)
    if not features:
        raise InvalidInputError(f"the input has no numeric column to cluster by{others and ', only ' + others}.")
    if others:
        log.info("not numeric, so not among the features: %s", others)
    return features


def matches(pattern: Location) -> list[Any]:
    """Hadoop's status of each file or folder that a path or glob names."""
    with pattern.errors("open"):
        return list(pattern.system.globStatus(pattern.path) or [])


def _first_file(pattern: Location) -> Location:
    """The first that Spark would read."""
    found = matches(pattern)
    if not found:
        raise InvalidInputError(
            f"the input {pattern.text} does not exist. Check the path; it was taken as {pattern.path}."
        )
    waiting = found[::-1]
    while waiting:
        status = waiting.pop()
        name = status.getPath().getName()
        hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
        if status.isDirectory() and (not hidden or status in found):
            folder = pattern.at(status.getPath())
            waiting += sorted(folder.system.listStatus(folder.path), key=lambda each: each.getPath().getName())[::-1]
        elif not hidden and status.getLen():
            return pattern.at(status.getPath())
    raise InvalidInputError(
        f"the input {pattern.text} has no rows: it is empty. (Spark passes over names that start with . or _.)"
    )


def _parquet_schema(file: Location) -> StructType:
    """As Spark infers it, from the first file's footer."""
    jvm: Any = file.spark._jvm
    parquet = jvm.org.apache.parquet.hadoop
    with file.errors("read as Parquet"):
        reader = parquet.ParquetFileReader.open(parquet.util.HadoopInputFile.fromPath(file.path, file.configuration))
        try:
            footer = parquet.Footer(file.path, reader.getFooter())
        finally:
            reader.close()
        sparks = jvm.org.apache.spark.sql.execution.datasources.parquet
        converter = sparks.ParquetToSparkSchemaConverter(file.spark._jsparkSession.sessionState().conf())
        return StructType.fromJson(json.loads(sparks.ParquetFileFormat.readSchemaFromFooter(footer, converter).json()))
