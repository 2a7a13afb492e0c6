"""What k-median and k-means minimise, and the step that moves a center towards its cluster's best."""

from enum import Enum

import numpy as np

from srcluster_spark.arrays import Indices, Matrix, Vector, WeightedPoints
from srcluster_spark.solvers.distances import offsets, squared_norms, sums_by_label


class Objective(Enum):
    MEDIAN = "sum of distances"
    MEANS = "sum of squared distances"
    COSINE = "sum of cosine distances"  # points and centers have length 1, where 1 − cos = |x − c|² / 2

    @property
    def unconstrained(self) -> "Objective":
        """The same objective with centers allowed anywhere."""
        return Objective.MEANS if self is Objective.COSINE else self

    def costs(self, squared: Vector) -> Vector:
        """The cost of each point, from its squared distance."""
        if self is Objective.MEDIAN:
            return np.sqrt(squared)
        return squared if self is Objective.MEANS else squared / 2

    def step(self, data: WeightedPoints, centers: Matrix, labels: Indices) -> Matrix:
        """Centers that cost no more than `centers` under these labels. One with no points stays where it is."""
        # Sums of offsets, not of points: a large common offset loses no digits, and equal points give themselves.
        away = offsets(data.points, centers, labels)
        if self is Objective.MEDIAN:
            return _median_step(data, centers, labels, away)
        return self.admissible(centers + mean_by_label(away, data.weights, labels, len(centers)))

    def admissible(self, centers: Matrix) -> Matrix:
        """For the cosine, these centers scaled to length 1."""
        if self is not Objective.COSINE:
            return centers
        lengths = np.sqrt(squared_norms(centers))[:, None]
        any_direction = np.tile(np.eye(1, centers.shape[1]), (len(centers), 1))
        return np.divide(centers, lengths, out=any_direction, where=lengths > 0)


def mean_by_label(rows: Matrix, weights: Vector, labels: Indices, count: int) -> Matrix:
    """(count, d): for each label, the weighted mean of its rows, or zeros."""
    totals = np.bincount(labels, weights, count)
    return sums_by_label(rows, weights, labels, count) / np.where(totals > 0, totals, 1)[:, None]


def _median_step(data: WeightedPoints, centers: Matrix, labels: Indices, away: Matrix) -> Matrix:
    """Weiszfeld's step, with the Vardi–Zhang rule applied to each center's closest point.

    Weiszfeld bounds every distance by a parabola, which is undefined on a point and makes for tiny steps near one.
    Keeping the closest point's distance as it is cures both, and lands exactly on a point that is the median.
    """
    count = len(centers)
    distances = np.sqrt(squared_norms(away))
    least = np.full(count, np.inf)
    np.minimum.at(least, labels, distances)
    ties = np.flatnonzero(distances == least[labels])
    closest = centers.copy()
    closest[labels[ties]] = data.points[ties]
    held = ties[(data.points[ties] == closest[labels[ties]]).all(axis=1) | (distances[ties] == 0)]

    distances[held] = np.inf
    pulls = data.weights / distances
    stiffness = np.bincount(labels, pulls, count)
    force = sums_by_label(away, pulls, labels, count) + stiffness[:, None] * (centers - closest)
    strength = np.sqrt(squared_norms(force))
    excess = strength - np.bincount(labels[held], data.weights[held], count)
    free = excess > 0
    closest[free] += force[free] * (excess[free] / strength[free] / stiffness[free])[:, None]
    return closest
