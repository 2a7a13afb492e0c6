"""Large generated data sets in Parquet, with the answer known."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from srcluster_spark.arrays import Matrix

_BYTES_PER_FILE = 128_000_000
_ROW_GROUPS_PER_FILE = 4


@dataclass(frozen=True)
class Gaussians:
    """k clusters of unit variance whose sizes are log-normal, so that the largest is about 1,000 × the smallest."""

    rows: int
    width: int
    k: int
    spread: float = 3.0  # the standard deviation of the centers

    def centers(self) -> Matrix:
        return np.random.default_rng(0).normal(0, self.spread, (self.k, self.width))

    def write(self, folder: Path) -> str:
        """One array column, `features`. Written once and kept."""
        target = folder / f"gaussians-{self.rows}x{self.width}-k{self.k}"
        if not target.exists():
            staged = target.with_name(target.name + ".unfinished")
            shutil.rmtree(staged, ignore_errors=True)
            staged.mkdir(parents=True)
            rng = np.random.default_rng(1)
            sizes, centers = rng.lognormal(0, 1.4, self.k), self.centers()
            files = max(2, round(self.rows * self.width * 8 / _BYTES_PER_FILE))
            for index in range(files):
                count = self.rows * (index + 1) // files - self.rows * index // files
                points = centers[rng.choice(self.k, count, p=sizes / sizes.sum())]
                write_points(points + rng.standard_normal(points.shape), staged / f"part-{index:04}.parquet")
            staged.rename(target)
        return str(target)


def write_points(points: Matrix, file: Path) -> None:
    bounds = np.arange(len(points) + 1, dtype=np.int32) * points.shape[1]
    table = pa.table({"features": pa.ListArray.from_arrays(bounds, points.ravel())})
    pq.write_table(table, file, row_group_size=-(-len(points) // _ROW_GROUPS_PER_FILE))
