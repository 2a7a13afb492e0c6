"""Lloyd's descent, for any objective. It touches only the clusters that a change can reach."""

from dataclasses import dataclass

import numpy as np

from srcluster_spark.arrays import Indices, Mask, Matrix, Vector, WeightedPoints
from srcluster_spark.solvers.distances import Pairwise, nearest, offsets, squared_norms
from srcluster_spark.solvers.objectives import Objective


@dataclass(frozen=True)
class Clustering:
    centers: Matrix  # (k, d)
    labels: Indices  # (n,) the nearest center
    squared: Vector  # (n,) the squared distance to it


class Lloyd:
    """Descents on one data set. `work` counts their effort, so that a search can stop without looking at a clock."""

    def __init__(self, data: WeightedPoints, objective: Objective) -> None:
        self.data = data
        self.objective = objective
        self.work = 0.0

    def assign(self, centers: Matrix) -> Clustering:
        return Clustering(centers, *nearest(self.data.points, centers, rough=True))

    def costs(self, clustering: Clustering) -> Vector:
        """Each point's weighted cost."""
        return self.data.weights * self.objective.costs(clustering.squared)

    def cost(self, clustering: Clustering) -> float:
        return float(self.costs(clustering).sum())

    def descend(self, start: Clustering, *, tolerance: float, steps: int, changed: Mask | None = None) -> Clustering:
        """Alternate center steps and new labels until a step gains less than `tolerance` of a mean cluster's cost.

        `changed` (k,) marks the clusters that are not yet settled; the default is all.
        """
        centers, labels, squared = start.centers, start.labels.copy(), start.squared.copy()
        count = len(centers)
        active = np.ones(count, dtype=bool) if changed is None else changed
        for _ in range(steps):
            rows = slice(None) if active.all() else np.flatnonzero(active[labels])
            part, own = self.data[rows], labels[rows]
            before = self.objective.costs(squared[rows]) * part.weights
            centers = np.where(active[:, None], self.objective.step(part, centers, own), centers)
            squared[rows] = squared_norms(offsets(part.points, centers, own))
            gains = np.bincount(own, before - self.objective.costs(squared[rows]) * part.weights, count)
            self.work += 100_000 + 10 * len(labels) + len(part) * (20 + 5 * part.width)

            traded = self._relabel(centers, labels, squared, moved=active)
            enough = tolerance * (self.objective.costs(squared) * self.data.weights).sum() / count
            if gains.sum() <= enough:
                break
            active = traded | (gains > enough / count)
        return Clustering(centers, labels, squared)

    def _relabel(self, centers: Matrix, labels: Indices, squared: Vector, moved: Mask) -> Mask:
        """Bring labels and squared distances up to date, in place. Returns the clusters that won or lost points."""
        movers = np.flatnonzero(moved)
        gaps = Pairwise(centers).to(centers[movers])
        gaps[np.arange(len(movers)), movers] = np.inf
        least = gaps.min(axis=0, initial=np.inf)  # between two centers that both stayed, nothing has changed
        least[movers] = gaps.min(axis=1)
        # By the triangle inequality, no center takes a point that lies within half the gap to it.
        rows = np.flatnonzero(4 * squared > least[labels])
        found, distances = nearest(self.data.points.take(rows, axis=0), centers, rough=True)
        self.work += len(rows) * (20 + 3 * self.data.width + len(centers) * (0.5 + self.data.width / 50))

        closer = (found != labels[rows]) & (distances < squared[rows])
        rows = rows[closer]
        traded = np.zeros(len(centers), dtype=bool)
        traded[labels[rows]] = traded[found[closer]] = True
        labels[rows], squared[rows] = found[closer], distances[closer]
        return traded
