"""A worker's own centers, each weighted by its cluster (Algorithm 1)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from srcluster_spark.arrays import WeightedPoints
from srcluster_spark.solvers.centers import solve_centers
from srcluster_spark.solvers.distances import nearest, offsets, squared_norms
from srcluster_spark.summaries.coreset import Coreset


@dataclass(frozen=True)
class LocalSolution:
    centers: WeightedPoints  # Y_i and w_i
    cost: float  # of moving each row to its center: cost(P_i, Y_i)
    exact: bool  # from the rows themselves; otherwise from their coreset


@dataclass(frozen=True)
class LocalCenters:
    count: int
    stand_in: Coreset  # for rows that do not fit in memory

    def __call__(self, batches: Iterable[WeightedPoints], rng: np.random.Generator) -> LocalSolution:
        data, exact = self.stand_in.stream(batches, rng)
        if not len(data):
            return LocalSolution(data, 0.0, exact)
        objective = self.stand_in.objective.unconstrained
        centers = solve_centers(data, self.count, objective, rng)
        labels, _ = nearest(data.points, centers)
        # The bound for k-means needs each center to be the mean of exactly the rows that it is weighted by.
        centers = objective.step(data, centers, labels)
        costs = self.stand_in.objective.costs(squared_norms(offsets(data.points, centers, labels)))
        weights = np.bincount(labels, data.weights, len(centers)).astype(float)
        return LocalSolution(WeightedPoints(centers, weights).without_weightless(), float(costs @ data.weights), exact)
