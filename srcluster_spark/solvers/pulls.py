"""One step of the descent as sums over the rows, so that it can be taken on rows that are sparse or spread out."""

from dataclasses import dataclass

import numpy as np

from srcluster_spark.arrays import Indices, Matrix, Vector, WeightedPoints, is_sparse
from srcluster_spark.solvers.distances import offsets, squared_norms, sums_by_label
from srcluster_spark.solvers.objectives import Objective
from srcluster_spark.solvers.sparse import sparse_sums_by_label


@dataclass(frozen=True)
class Pull:
    force: Matrix  # (k, d) Σ pull × (point − center)
    stiffness: Vector  # (k,) Σ pull
    held: Vector  # (k,) for k-median, the weight that sits on the center

    @classmethod
    def none(cls, centers: Matrix) -> "Pull":
        return cls(np.zeros_like(centers), np.zeros(len(centers)), np.zeros(len(centers)))

    def __add__(self, other: "Pull") -> "Pull":
        return Pull(self.force + other.force, self.stiffness + other.stiffness, self.held + other.held)

    def move(self, centers: Matrix, objective: Objective) -> Matrix:
        """The means, or Weiszfeld's step with the Vardi–Zhang rule."""
        strength = np.sqrt(squared_norms(self.force))
        free = strength > self.held
        steps = np.zeros(len(centers))
        steps[free] = (1 - self.held[free] / strength[free]) / self.stiffness[free]
        return objective.admissible(centers + steps[:, None] * self.force)


def pull_on(centers: Matrix, data: WeightedPoints, labels: Indices, squared: Vector, objective: Objective) -> Pull:
    count, pulls, held = len(centers), data.weights, np.zeros(len(centers))
    if objective is Objective.MEDIAN:
        pulls = np.divide(data.weights, np.sqrt(squared), out=np.zeros(len(data)), where=squared > 0)
        held += np.bincount(labels, data.weights * (squared == 0), count)
    stiffness = np.bincount(labels, pulls, count).astype(float)
    if is_sparse(data.points):
        return Pull(
            sparse_sums_by_label(data.points, pulls, labels, count) - stiffness[:, None] * centers, stiffness, held
        )
    return Pull(sums_by_label(offsets(data.points, centers, labels), pulls, labels, count), stiffness, held)


def step(centers: Matrix, data: WeightedPoints, labels: Indices, squared: Vector, objective: Objective) -> Matrix:
    return pull_on(centers, data, labels, squared, objective).move(centers, objective)
