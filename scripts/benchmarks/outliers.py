"""The trimmed cost against the best known, the flags against what was asked for, and the time against a plain fit."""

import argparse
import shutil
import statistics
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import add_scratch, print_header, print_machine, print_row, start_spark, timed
from planted import Gaussians, all_rows, write_points
from pyspark.sql import DataFrame, SparkSession
from quality import Case, as_frame
from sklearn.metrics import pairwise_distances_argmin_min

from srcluster_spark import KMeans, KMedian
from srcluster_spark.arrays import Matrix

SHARE = 0.005


def judged(points: Matrix, centers: Any, count: int, power: int) -> tuple[float, Matrix]:
    """The cost without so many rows, and all distances."""
    distances = pairwise_distances_argmin_min(points, np.array(centers))[1]
    return float((np.sort(distances)[: len(points) - count] ** power).sum()), distances


def published(folder: Path) -> Iterator[tuple[Case, int, float]]:
    """The settings of Jiang and Zhou's OKMeans, each with its outliers and their cost."""

    def scaled(name: str, rows: int | None = None) -> Matrix:
        points: Matrix = (
            pd.read_parquet(folder / "real" / f"{name}.parquet").drop(columns="label").to_numpy(float)[:rows]
        )
        return (points - points.mean(axis=0)) / points.std(axis=0)  # type: ignore[no-any-return]

    def case(name: str, points: Matrix, best: float) -> Case:
        return Case(name, points, np.ones(len(points)), 10, {2: best})

    yield case("Shuttle", scaled("shuttle", 43_500), 53_736), 17, 68_233
    for reach, best, theirs in ((5, 57_641, 65_666), (10, 60_774, 69_449)):
        noise = np.random.default_rng(42).uniform(-reach, reach, (2450, 3))
        yield case(f"Skin, noise within ±{reach}", np.vstack([scaled("skin"), noise]), best), 2450, theirs


def real(spark: SparkSession, data: Path, seeds: int) -> None:
    print_header("Set", "Outliers", "Cost ÷ best known, median / worst", "OKMeans", "Plain fit", "Flags ÷ asked for")
    for case, count, theirs in published(data):
        with tempfile.TemporaryDirectory() as folder:
            frame, ratios, flags = as_frame(spark, case, Path(folder, "rows"), splits=4), [], []
            for seed in range(seeds):
                model = KMeans(k=case.k, outliers=count, seed=seed).fit(frame)
                cost, distances = judged(case.points, model.clusterCenters(), count, 2)
                ratios.append(cost / case.best[2])
                flags.append((distances > (model.outlierRadius or 0)).sum() / count)
            plain = judged(case.points, KMeans(k=case.k).fit(frame).clusterCenters(), count, 2)[0]
        others = (f"{each / case.best[2]:.3f}" for each in (theirs, plain))
        print_row(
            case.name,
            count,
            f"{np.median(ratios):.3f} / {max(ratios):.3f}",
            *others,
            f"{min(flags):.3f} to {max(flags):.3f}",
        )
    print()


def planted(spark: SparkSession, data: Gaussians, scratch: Path, repeats: int) -> None:
    source, count = Path(data.write(scratch)), round(SHARE * data.rows)
    rng, files = np.random.default_rng(2), sorted(source.glob("*.parquet"))
    far = (
        10 * data.spread * rng.standard_normal((count, data.width)) / np.abs(rng.standard_normal((count, 1)))
    )  # Cauchy
    points = np.vstack([all_rows(str(source)), far])
    print_header(
        f"{data.rows:,} × {data.width}, k = {data.k}",
        "Cost ÷ planted",
        "Plain fit's",
        "Flags ÷ asked for",
        "Passes",
        "Time ÷ plain",
    )
    for layout in ("in one file", "spread out"):
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            if layout == "in one file":
                shutil.copytree(source, folder, dirs_exist_ok=True)
                write_points(far, Path(folder, "far.parquet"))
            else:
                for index, part in enumerate(np.array_split(rng.permutation(points), len(files))):
                    write_points(part, Path(folder, f"{index}.parquet"))
            for kind, power in ((KMeans, 2), (KMedian, 1)):
                robust, plain, ratio = _in_turn(kind, data.k, count / len(points), spark.read.parquet(folder), repeats)
                best, (cost, distances) = (
                    judged(points, data.centers(), count, power)[0],
                    judged(points, robust.clusterCenters(), count, power),
                )
                costs = (
                    f"{each / best:.4g}" for each in (cost, judged(points, plain.clusterCenters(), count, power)[0])
                )
                flags = (distances > robust.outlierRadius).sum() / count
                print_row(f"{kind.__name__}, {layout}", *costs, f"{flags:.3f}", robust.summary.numIter, f"{ratio:.2f}")
    print()


def _in_turn(kind: Any, k: int, share: float, frame: DataFrame, repeats: int) -> tuple[Any, Any, float]:
    ratios = []
    for _ in range(repeats):
        base, plain = timed(partial(kind(k=k).fit, frame))
        seconds, robust = timed(partial(kind(k=k, outliers=share).fit, frame))
        ratios.append(seconds / base)
    return robust, plain, statistics.median(ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with real/shuttle.parquet and real/skin.parquet")
    parser.add_argument("--rows", type=int, default=4_000_000, help="of the planted sets; 0 leaves those out")
    parser.add_argument("--repeats", type=int, default=3, help="seeds of the real sets, and timings of the planted")
    add_scratch(parser)
    flags = parser.parse_args()
    warnings.filterwarnings("ignore", ".*far row")
    spark = start_spark()
    print_machine()
    if flags.data:
        real(spark, flags.data, flags.repeats)
    for data in [Gaussians(flags.rows, 32, 100), Gaussians(flags.rows, 3, 50, spread=30)] * bool(flags.rows):
        planted(spark, data, flags.scratch, flags.repeats)


if __name__ == "__main__":
    main()
