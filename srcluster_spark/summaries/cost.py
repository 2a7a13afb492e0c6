"""The cost of given centers on a worker's rows, and how the rows fall to them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from srcluster_spark.arrays import Indices, Matrix, Vector, WeightedPoints
from srcluster_spark.solvers.distances import nearest
from srcluster_spark.solvers.objectives import Objective


@dataclass(frozen=True)
class Tally:
    cost: float
    sizes: Indices  # (k,) rows
    weights: Vector  # (k,) their total weight


@dataclass(frozen=True)
class Cost:
    centers: Matrix
    objective: Objective

    def __call__(self, batches: Iterable[WeightedPoints], _rng: np.random.Generator | None = None) -> Tally:
        total = self.merge([])
        for batch in batches:
            labels, squared = nearest(batch.points, self.centers)
            sizes = np.bincount(labels, minlength=len(self.centers))
            weights = np.bincount(labels, batch.weights, len(self.centers)).astype(float)
            total = self.merge(
                [total, Tally(float((self.objective.costs(squared) * batch.weights).sum()), sizes, weights)]
            )
        return total

    def merge(self, tallies: Sequence[Tally]) -> Tally:
        return Tally(
            sum((tally.cost for tally in tallies), 0.0),
            sum((tally.sizes for tally in tallies), np.zeros(len(self.centers), dtype=np.intp)),
            sum((tally.weights for tally in tallies), np.zeros(len(self.centers))),
        )
