"""What a vote costs, and what a summary store saves as a window of 30 days moves on."""

import argparse
import statistics
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from contests import center_cost
from harness import add_scratch, chosen, print_header, print_machine, print_row, start_spark, timed
from planted import Gaussians, write_points
from pyspark.sql import DataFrame, SparkSession

from srcluster_spark import KMeans

WINDOW = 30


def vote(spark: SparkSession, flags: argparse.Namespace) -> None:
    frame = spark.read.parquet(Gaussians(4_000_000, 32, 100).write(flags.scratch))
    KMeans(k=100).fit(frame)
    pairs = [[timed(partial(KMeans(k=100, agreement=each).fit, frame))[0] for each in (1, 2)] for _ in range(3)]
    print(f"agreement 2 takes {statistics.median(b / a for a, b in pairs):.2f} × the time of a plain fit.\n")


def window(spark: SparkSession, flags: argparse.Namespace) -> None:
    """Of 33 days, each a file."""
    daily = flags.rows // WINDOW
    data = Gaussians(daily * (WINDOW + 3), 32, 100, single=True, file_bytes=daily * 32 * 4)
    files = sorted(map(str, Path(data.write(flags.scratch)).glob("*.parquet")))
    print_header("Night", "Fresh, seconds", "With the store", "Fresh ÷ these", "Bytes read", "Cost ÷ fresh")
    with tempfile.TemporaryDirectory() as store:
        for night in range(4):
            frame = spark.read.parquet(*files[night : night + WINDOW])
            seconds, model = timed(partial(KMeans(k=data.k, summaryStore=store).fit, frame))
            base, fresh = timed(partial(KMeans(k=data.k).fit, frame))
            assert model.summary.reuse
            assert model.summary.rows == daily * WINDOW
            share = model.summary.reuse.bytes_read / model.summary.reuse.bytes
            cells = f"{base:.1f}", f"{seconds:.1f}", f"{base / seconds:.1f}", f"{share:.1%}"
            print_row(night + 1, *cells, f"{model.summary.trainingCost / fresh.summary.trainingCost:.4f}")
    print()


def drift(spark: SparkSession, flags: argparse.Namespace) -> None:
    """On the flights of 2013, as they happened: three days to a night."""
    if flags.data is None:
        print("drift: left out, since it needs --data.")
        return
    points = pd.read_parquet(flags.data / "real" / "flights.parquet").select_dtypes("number").dropna().to_numpy(float)
    print_header("Night", "Cost ÷ fresh", "Entries", "Megabytes")
    with tempfile.TemporaryDirectory() as name:
        rows, store = Path(name, "rows"), Path(name, "store")
        rows.mkdir()
        for day, part in enumerate(np.array_split(points, WINDOW + 100)):
            write_points(part, rows / f"{day:03}.parquet")
            (rows / f"{day - WINDOW:03}.parquet").unlink(missing_ok=True)
            if (night := day + 2 - WINDOW) > 0:
                frame = spark.read.parquet(str(rows))
                cost = partial(_cost, str(rows), frame)
                model = KMeans(k=20, summaryStore=str(store)).fit(frame)
                if night % 20 == 1:
                    sizes = [each.stat().st_size for each in store.iterdir()]
                    print_row(night, f"{cost(model) / cost(None):.4f}", len(sizes), f"{sum(sizes) / 1e6:.2f}")


def _cost(path: str, frame: DataFrame, model: Any) -> float:
    return center_cost(path, 2, np.array((model or KMeans(k=20).fit(frame)).clusterCenters()))


PARTS = {"vote": vote, "window": window, "drift": drift}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--rows", type=int, default=40_000_000, help="in the window")
    parser.add_argument("--data", type=Path, help="a folder with real/flights.parquet")
    add_scratch(parser)
    flags = parser.parse_args()
    spark = start_spark()
    print_machine()
    for name in chosen(PARTS, flags.parts):
        PARTS[name](spark, flags)


if __name__ == "__main__":
    main()
