"""Time and cost of a fit beside MLlib's, in one warm Spark session, on generated Parquet."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.dataset
from harness import as_vectors, chosen, print_header, print_machine, print_row, start_spark, timed
from planted import Gaussians
from pyspark.ml import clustering, feature
from pyspark.sql import DataFrame
from sklearn.metrics import pairwise_distances_argmin_min

from srcluster_spark import PCA, KMeans, KMedian
from srcluster_spark.arrays import Matrix

WORKLOADS = {"clustering": Gaussians(4_000_000, 32, 100), "pca": Gaussians(400_000, 512, 11)}
COMPONENTS = 10


def total(path: str, cost: Callable[[Matrix], float]) -> float:
    """Outside Spark, and without the package."""
    batches = pyarrow.dataset.dataset(path).to_batches(batch_size=20_000)
    return sum(cost(batch["features"].flatten().to_numpy().reshape(len(batch), -1)) for batch in batches)


def k_means_cost(path: str, centers: Any) -> float:
    return total(path, lambda points: (pairwise_distances_argmin_min(points, np.array(centers))[1] ** 2).sum())


def residual(path: str, mean: Matrix, basis: Matrix) -> float:
    return total(path, lambda points: ((points - mean) ** 2).sum() - (((points - mean) @ basis) ** 2).sum())


def compare(contenders: dict[str, tuple[Any, DataFrame]], cost: Callable[[Any], float], repeats: int) -> None:
    """The first is the peer, and runs once."""
    peer = 0.0
    for name, (estimator, rows) in contenders.items():
        estimator.fit(rows.limit(20_000))  # warms the JVM and the Python workers
        seconds, model = timed(lambda e=estimator, rows=rows: e.fit(rows), repeats if peer else 1)  # type: ignore[misc]
        peer = peer or seconds
        print_row(name, f"{seconds:.1f}", f"{peer / seconds:.1f}", f"{cost(model):.4f}")


def compare_clustering(data: Gaussians, path: str, frame: DataFrame, repeats: int) -> None:
    planted = k_means_cost(path, data.centers())
    contenders: dict[str, tuple[Any, DataFrame]] = {
        "MLlib KMeans": (clustering.KMeans(k=data.k, seed=0), as_vectors(frame)),
        "KMeans, array column": (KMeans(k=data.k), frame),
        "KMeans, vector column": (KMeans(k=data.k), as_vectors(frame)),
        "KMedian, array column": (KMedian(k=data.k), frame),
    }
    print_header(f"{data.rows:,} × {data.width}, k = {data.k}", "Seconds", "× faster", "k-means cost ÷ planted")
    compare(contenders, lambda model: k_means_cost(path, model.clusterCenters()) / planted, repeats)


def compare_pca(data: Gaussians, path: str, frame: DataFrame, repeats: int) -> None:
    mean = np.asarray(total(path, lambda points: points.sum(axis=0))) / data.rows
    planted = residual(path, mean, np.linalg.svd(data.centers() - mean, full_matrices=False)[2][:COMPONENTS].T)
    contenders: dict[str, tuple[Any, DataFrame]] = {
        "MLlib PCA": (feature.PCA(k=COMPONENTS, inputCol="features"), as_vectors(frame)),
        "PCA, array column": (PCA(k=COMPONENTS), frame),
        "PCA, vector column": (PCA(k=COMPONENTS), as_vectors(frame)),
    }
    print_header(f"{data.rows:,} × {data.width}, {COMPONENTS} components", "Seconds", "× faster", "Residual ÷ planted")
    compare(contenders, lambda model: residual(path, mean, model.pc.toArray()) / planted, repeats)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(WORKLOADS)} (default: all)")
    parser.add_argument("--repeats", type=int, default=3, help="of our fits, whose median is shown; MLlib's run once")
    parser.add_argument("--scratch", type=Path, default=Path("out/benchmarks"), help="where generated data is kept")
    flags = parser.parse_args()
    spark = start_spark(properties={"spark.driver.memory": "8g"})  # MLlib caches its input
    print_machine()
    jvm: Any = spark._jvm
    print(f"MLlib's BLAS: {jvm.dev.ludovic.netlib.blas.BLAS.getInstance().getClass().getSimpleName()}")
    for name in chosen(WORKLOADS, flags.workloads):
        print()
        path = WORKLOADS[name].write(flags.scratch.resolve())
        run = compare_pca if name == "pca" else compare_clustering
        run(WORKLOADS[name], path, spark.read.parquet(path), flags.repeats)


if __name__ == "__main__":
    main()
