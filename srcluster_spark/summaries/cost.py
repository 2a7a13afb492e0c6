"""The cost of given centers or flats on a worker's rows, and how the rows fall to them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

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
    within: float | None = None  # the squared distance up to which rows are portrayed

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

    def tally(
        self,
        batch: WeightedPoints,
        labels: Indices,
        squared: Vector,
        earlier: Portrait | None = None,
    ) -> Tally:
        count, portrait = len(self.shape.points), None
        cost = float((self.shape.objective.costs(squared) * batch.weights).sum())
        if some := self.portrayed:
            rows = (
                batch if self.within is None else WeightedPoints(batch.points, batch.weights * (squared <= self.within))
            )
            portrait = Portrait.of(some.shape, rows, some.places[labels], squared, earlier)
        weights = np.bincount(labels, batch.weights, count).astype(float)
        return Tally(cost, np.bincount(labels, minlength=count), weights, portrait=portrait)

    def _tally(self, batch: WeightedPoints, earlier: Portrait | None) -> Tally:
        if isinstance(self.shape, Flats) and len(self.shape.points) == 1:
            coordinates, squared = self.shape.split(batch.points)
            tally = self.tally(batch, np.zeros(len(batch), dtype=np.intp), squared, earlier)
            return replace(tally, scatter=coordinates.T * batch.weights @ coordinates)
        return self.tally(batch, *self.shape.nearest(batch.points), earlier)
