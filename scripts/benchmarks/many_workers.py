"""How the driver's own work for the race and the recovery grows with the workers."""

import time

from harness import print_header, print_machine, print_row, start_spark, timed
from pyspark.sql import SparkSession

from srcluster_spark.engine.decoding import RowFormat
from srcluster_spark.engine.pipeline import Pipeline
from srcluster_spark.engine.race import Clock
from srcluster_spark.engine.source import Source
from srcluster_spark.settings import Settings
from srcluster_spark.summaries.moments import column_moments


def measure(spark: SparkSession, scheme: str, workers: int) -> list[object]:
    settings = Settings.from_params({"scheme": scheme, "workers": workers, "dropCount": 1})
    source = Source(spark.range(0, 100 * workers, 1, workers), RowFormat(("id",), None, skip_invalid=False))
    start = time.process_time()
    seconds, gathered = timed(lambda: Pipeline(source, settings, Clock()).gather(column_moments))
    used = time.process_time() - start
    return [len(gathered.summaries), f"{seconds:.1f}", f"{used:.2f}", f"{1000 * used / workers:.1f}"]


def main() -> None:
    spark = start_spark()
    print_machine()
    measure(spark, "cyclic", 100)  # warms the JVM and the Python workers
    print_header("Scheme", "Workers", "Answers", "Seconds", "Driver's Python CPU, seconds", "ms per worker")
    for scheme in ("repetition", "cyclic"):
        for workers in (100, 300, 1000):
            print_row(scheme, workers, *measure(spark, scheme, workers))


if __name__ == "__main__":
    main()
