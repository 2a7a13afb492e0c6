"""Large generated data sets in Parquet, with the answer known."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from srcluster_spark.arrays import Matrix

MEDOID_ROWS = 20_000  # whose distances take 1.6 GB
_BYTES_PER_FILE = 128_000_000
_ROW_GROUPS_PER_FILE = 4


@dataclass(frozen=True)
class Gaussians:
    """k clusters of unit variance whose sizes are log-normal, so that the largest is about 1,000 × the smallest."""

    rows: int
    width: int
    k: int
    spread: float = 3.0  # the standard deviation of the centers
    single: bool = False  # stored as floats
    plain: bool = False  # stored as one column per feature, not as the array `features`
    in_order: bool = False  # sorted by cluster
    least_files: int = 2
    file_bytes: int = _BYTES_PER_FILE

    def centers(self) -> Matrix:
        return np.random.default_rng(0).normal(0, self.spread, (self.k, self.width))

    def write(self, folder: Path) -> str:
        """Written once and kept."""
        traits = f"-spread{self.spread:g}" * (self.spread != 3) + "-single" * self.single + "-plain" * self.plain
        traits += "-sorted" * self.in_order + f"-files{self.least_files}" * (self.least_files != 2)
        traits += f"-of{self.file_bytes}" * (self.file_bytes != _BYTES_PER_FILE)
        target = folder.resolve() / f"gaussians-{self.rows}x{self.width}-k{self.k}{traits}"
        if not target.exists():
            staged = target.with_name(target.name + ".unfinished")
            shutil.rmtree(staged, ignore_errors=True)
            staged.mkdir(parents=True)
            rng, dtype = np.random.default_rng(1), np.float32 if self.single else np.float64
            sizes, centers = rng.lognormal(0, 1.4, self.k), self.centers().astype(dtype)
            files = max(self.least_files, round(self.rows * self.width * centers.itemsize / self.file_bytes))
            for index in range(files):
                count = self.rows * (index + 1) // files - self.rows * index // files
                labels = rng.choice(self.k, count, p=sizes / sizes.sum())
                if self.in_order:
                    labels = (sizes.cumsum() / sizes.sum()).searchsorted((index + np.arange(count) / count) / files)
                points: Any = centers[labels]
                points += rng.standard_normal(points.shape, dtype)
                write_points(points, staged / f"part-{index:04}.parquet", plain=self.plain)
            staged.rename(target)
        return str(target)


def write_points(points: Matrix, file: Path, *, plain: bool = False) -> None:
    if plain:
        table = pa.table({f"x{index}": column for index, column in enumerate(points.T)})
    else:
        bounds = np.arange(len(points) + 1, dtype=np.int32) * points.shape[1]
        table = pa.table({"features": pa.ListArray.from_arrays(bounds, points.ravel())})
    pq.write_table(table, file, row_group_size=-(-len(points) // _ROW_GROUPS_PER_FILE))


def all_rows(path: str) -> Any:
    """As they are stored."""
    column = pq.read_table(path, columns=["features"])["features"]
    return np.concatenate([chunk.flatten().to_numpy().reshape(len(chunk), -1) for chunk in column.chunks])


def batches(path: str) -> Iterator[Matrix]:
    """The rows of what `write_points` wrote, without Spark or the package."""
    for file in sorted(Path(path).glob("*.parquet")):
        for batch in pq.ParquetFile(file).iter_batches(20_000):
            if batch.schema.names == ["features"]:
                yield batch["features"].flatten().to_numpy().reshape(len(batch), -1)
            else:
                yield np.column_stack(batch.columns)
