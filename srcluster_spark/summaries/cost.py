"""The cost of given centers or flats on a worker's rows, and how the rows fall to them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from srcluster_spark.arrays import Indices, Matrix, Vector, WeightedPoints
from srcluster_spark.solvers.shapes import Flats, Shape
from srcluster_spark.summaries.portrait import Portrait, Selection


@dataclass(frozen=True)
class Tally:
    cost: float
    sizes: Indices  # (k,) rows
    weights: Vector  # (k,) their total weight
    scatter: Matrix | float = 0.0  # (r, r), of the coordinates within a single flat
    portrait: Portrait | None = None


@dataclass(frozen=True)
class Cost:
    shape: Shape
    portrayed: Selection | None = None

    def __call__(self, batches: Iterable[WeightedPoints], _rng: np.random.Generator | None = None) -> Tally:
        total = self.merge([])
        for batch in batches:
            total = self.merge([total, self._tally(batch, total.portrait)])
        return total

    def merge(self, tallies: Sequence[Tally]) -> Tally:
        count, portraits = len(self.shape.points), [tally.portrait for tally in tallies if tally.portrait]
        return Tally(
            sum((tally.cost for tally in tallies), 0.0),
            sum((tally.sizes for tally in tallies), np.zeros(count, dtype=np.intp)),
            sum((tally.weights for tally in tallies), np.zeros(count)),
            sum(tally.scatter for tally in tallies),
            sum(portraits[1:], portraits[0]) if portraits else None,
        )

    def _tally(self, batch: WeightedPoints, earlier: Portrait | None) -> Tally:
        count = len(self.shape.points)
        scatter: Matrix | float = 0.0
        if isinstance(self.shape, Flats) and count == 1:
            coordinates, squared = self.shape.split(batch.points)
            labels, scatter = np.zeros(len(batch), dtype=np.intp), coordinates.T * batch.weights @ coordinates
        else:
            labels, squared = self.shape.nearest(batch.points)
        cost = float((self.shape.objective.costs(squared) * batch.weights).sum())
        weights = np.bincount(labels, batch.weights, count).astype(float)
        some = self.portrayed
        portrait = Portrait.of(some.shape, batch, some.places[labels], squared, earlier) if some else None
        return Tally(cost, np.bincount(labels, minlength=count), weights, scatter, portrait)
