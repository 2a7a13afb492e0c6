"""Time and cost of a fit beside MLlib's, in one warm Spark session, on generated Parquet."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from harness import print_header, print_machine, print_row, start_spark, timed
from planted import Gaussians
from pyspark.ml.clustering import KMeans as MLlibKMeans
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql

from srcluster_spark import KMeans, KMedian
from srcluster_spark.arrays import Matrix


def mean_squared_distance(path: str, centers: Matrix) -> float:
    """By scikit-learn, outside Spark."""
    import pyarrow.dataset  # noqa: PLC0415
    from sklearn.metrics import pairwise_distances_argmin_min  # noqa: PLC0415

    total, rows = 0.0, 0
    for batch in pyarrow.dataset.dataset(path).to_batches():
        points = batch["features"].flatten().to_numpy().reshape(len(batch), -1)
        total += float((pairwise_distances_argmin_min(points, centers)[1] ** 2).sum())
        rows += len(batch)
    return total / rows


def as_vectors(frame: DataFrame) -> DataFrame:
    return frame.select(array_to_vector(sql.col("features")).alias("features"))


def compare_clustering(spark: SparkSession, data: Gaussians, path: str, repeats: int) -> None:
    frame = spark.read.parquet(path)
    contenders: dict[str, tuple[Any, DataFrame, int]] = {
        "MLlib KMeans": (MLlibKMeans(k=data.k, seed=0), as_vectors(frame), 1),
        "KMeans": (KMeans(k=data.k), frame, repeats),
        "KMeans, vector column": (KMeans(k=data.k), as_vectors(frame), repeats),
        "KMedian": (KMedian(k=data.k), frame, repeats),
    }
    planted = mean_squared_distance(path, data.centers())
    print_header(f"{data.rows:,} × {data.width}, k = {data.k}", "Seconds", "× faster", "k-means cost ÷ planted")
    peer = 0.0
    for name, (estimator, rows, count) in contenders.items():
        estimator.fit(rows.sample(0.02, seed=0))  # warms the JVM and the Python workers
        seconds, model = timed(lambda estimator=estimator, rows=rows: estimator.fit(rows), count)  # type: ignore[misc]
        peer = peer or seconds
        cost = mean_squared_distance(path, np.array(model.clusterCenters())) / planted
        print_row(name, f"{seconds:.1f}", f"{peer / seconds:.1f}", f"{cost:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=4_000_000)
    parser.add_argument("--width", type=int, default=32)
    parser.add_argument("-k", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=3, help="of our fits, whose median is shown; MLlib's run once")
    parser.add_argument("--scratch", type=Path, default=Path("out/benchmarks"), help="where generated data is kept")
    flags = parser.parse_args()
    data = Gaussians(flags.rows, flags.width, flags.k)
    path = data.write(flags.scratch.resolve())
    spark = start_spark(properties={"spark.driver.memory": "8g"})  # MLlib caches its input
    print_machine()
    jvm: Any = spark._jvm
    print(f"MLlib's BLAS: {jvm.org.apache.spark.ml.linalg.BLAS.nativeBLAS().getClass().getSimpleName()}\n")
    compare_clustering(spark, data, path, flags.repeats)


if __name__ == "__main__":
    main()
