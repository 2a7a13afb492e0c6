"""What the benchmarks share: a quiet Spark session, a stopwatch, and tables."""

import argparse
import gc
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from memory import Peaks, read_peaks, reset_peaks
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame, SparkSession

T = TypeVar("T")
sys.path.append(str(Path(__file__).parent.parent))  # for the clusters and servers, whose modules are imported next


def start_spark(master: str = "local[*]", properties: dict[str, str] | None = None) -> SparkSession:
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    builder = SparkSession.builder.master(master).appName("srcluster benchmark")
    quiet = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false", "spark.log.level": "OFF"}
    for key, value in (quiet | (properties or {})).items():
        builder = builder.config(key, value)
    return builder.getOrCreate()


def add_scratch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scratch", type=Path, default=Path("out/benchmarks"), help="where generated data is kept")


def as_vectors(frame: DataFrame) -> DataFrame:
    return frame.withColumn("features", array_to_vector(frame["features"]))


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def measured(spark: SparkSession, work: Callable[[], T], repeats: int) -> tuple[float, T, Peaks]:
    """As `timed`, with the peak memory."""
    jvm: Any = spark._jvm
    gc.collect()
    jvm.System.gc()
    time.sleep(1)  # for the JVM to hand back what it freed
    reset_peaks()
    return *timed(work, repeats), read_peaks()


def print_machine() -> None:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pyspark", "numpy", "pyarrow"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}\n")


def print_header(*titles: str) -> None:
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def chosen(names: Iterable[str], wanted: list[str]) -> list[str]:
    """The names asked for on the command line, or all."""
    known = list(names)
    if unknown := set(wanted) - set(known):
        sys.exit(f"error: there is no {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    return wanted or known
