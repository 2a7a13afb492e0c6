"""How a worker's rows pull on given centers. Summed over all workers, that is one exact step of the descent."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from srcluster_spark.arrays import WeightedPoints, chunks, row_cells
from srcluster_spark.solvers.centers.steps import Pull, pull_on
from srcluster_spark.solvers.shapes import Centers


@dataclass(frozen=True)
class Pulls:
    shape: Centers

    def __call__(self, batches: Iterable[WeightedPoints], _rng: np.random.Generator | None = None) -> Pull:
        cells = max(1 << 18, self.shape.points.size)
        total = Pull.none(self.shape.points)
        for chunk, _ in chunks(batches, lambda rows: (row_cells(rows.points) + 1) / cells):
            total += pull_on(self.shape.points, chunk, *self.shape.nearest(chunk.points), self.shape.objective)
        return total

    def merge(self, pulls: Sequence[Pull]) -> Pull:
        return sum(pulls[1:], pulls[0]) if pulls else Pull.none(self.shape.points)

    def step(self, pull: Pull) -> Centers:
        return Centers(pull.move(self.shape.points, self.shape.objective), self.shape.objective)
