"""Cost with default settings, as a ratio to the best known, for both objectives and beside MLlib's KMeans.

Rows stay in file order, and every cost is computed here with SciPy.
"""

import argparse
import csv
import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from hard_sets import HARD_SETS, HardSet
from harness import as_vectors, print_header, print_machine, print_row, start_spark
from pyspark.ml.clustering import KMeans as MLlibKMeans
from pyspark.sql import DataFrame, SparkSession
from scipy.spatial import KDTree

from srcluster_spark import KMeans, KMedian
from srcluster_spark.arrays import Matrix, Vector, WeightedPoints
from srcluster_spark.solvers.centers.lloyd import Lloyd
from srcluster_spark.solvers.objectives import Objective

HARD_ROWS = 1_000_000


@dataclass(frozen=True)
class Case:
    name: str
    points: Matrix
    weights: Vector
    k: int
    best: dict[int, float]  # by the power of the distance


def cost(points: Matrix, weights: Vector, centers: Matrix, power: int) -> float:
    return float(weights @ KDTree(centers).query(points)[0] ** power)


def public_cases(folder: Path, names: list[str]) -> Iterator[Case]:
    for row in csv.DictReader((folder / "best_known.csv").read_text().splitlines()):
        if names and row["name"] not in names:
            continue
        file = folder / row["file"]
        table = pd.read_parquet(file) if file.suffix == ".parquet" else pd.read_csv(file)
        columns = [c for c in table if c != "label"] if row["columns"] == "all but label" else row["columns"].split()
        table = table.dropna(subset=columns)
        points = np.stack(table[columns[0]]) if len(columns) == 1 else table[columns].to_numpy()
        weights = table[row["weight"]].to_numpy(float) if row["weight"] else np.ones(len(table))
        best = {1: float(row["kmedian"]), 2: float(row["kmeans"])}
        yield Case(row["name"], points.astype(float), weights, int(row["k"]), best)


def hard_case(name: str, data: HardSet) -> Case:
    """With no best known, the mark is the planted centers after Lloyd's descent on all rows, in memory."""
    best = {}
    for power, objective in ((1, Objective.MEDIAN), (2, Objective.MEANS)):
        lloyd = Lloyd(WeightedPoints(data.points, data.weights), objective)
        centers = lloyd.descend(lloyd.assign(data.planted), tolerance=1e-5, steps=100).centers
        best[power] = cost(data.points, data.weights, centers, power)
    return Case(name, data.points, data.weights, len(data.planted), best)


def as_frame(spark: SparkSession, case: Case, folder: Path, splits: int) -> DataFrame:
    """Consecutive runs of the rows, one Parquet file and so one split each."""
    folder.mkdir()
    for index, rows in enumerate(np.array_split(np.arange(len(case.points)), splits)):
        bounds = np.arange(len(rows) + 1, dtype=np.int32) * case.points.shape[1]
        features = pa.ListArray.from_arrays(bounds, case.points[rows].ravel())
        pq.write_table(pa.table({"features": features, "weight": case.weights[rows]}), folder / f"{index:03}.parquet")
    return spark.read.parquet(str(folder))


def measure(case: Case, frame: DataFrame, seeds: int, peer_seeds: int) -> None:
    def ratios(estimator: type, rows: DataFrame, power: int, count: int) -> list[float]:
        models = (estimator(k=case.k, weightCol="weight", seed=seed).fit(rows) for seed in range(count))
        costs = (cost(case.points, case.weights, np.array(model.clusterCenters()), power) for model in models)
        return [each / case.best[power] for each in costs]

    ours = [ratios(KMedian, frame, 1, seeds), ratios(KMeans, frame, 2, seeds)]
    peer = ratios(MLlibKMeans, as_vectors(frame), 2, peer_seeds)
    cells = [f"{statistics.median(each):.4f} / {max(each):.4f}" for each in ours]
    mllib = f"{statistics.median(peer):.4g}" if peer else ""
    print_row(case.name, case.k, *cells, mllib)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the sets to run (default: all)")
    parser.add_argument("--data", type=Path, help="a folder with best_known.csv and the sets that it lists")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--mllib-seeds", type=int, default=3)
    parser.add_argument("--splits", type=int, default=4)
    flags = parser.parse_args()
    spark = start_spark(properties={"spark.sql.files.minPartitionNum": "64", "spark.driver.memory": "4g"})
    cases = list(public_cases(flags.data, flags.names)) if flags.data else []
    cases += [
        hard_case(name, make(HARD_ROWS)) for name, make in HARD_SETS.items() if name in (flags.names or HARD_SETS)
    ]
    if not cases:
        parser.error("no such set; the public ones need --data")
    print_machine()
    print_header("Set", "k", "k-median, median / worst", "k-means, median / worst", "MLlib k-means, median")
    with tempfile.TemporaryDirectory() as folder:
        for case in cases:
            frame = as_frame(spark, case, Path(folder, case.name), flags.splits)
            measure(case, frame, flags.seeds, flags.mllib_seeds)


if __name__ == "__main__":
    main()
