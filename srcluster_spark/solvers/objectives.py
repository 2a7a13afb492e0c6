"""What k-median and k-means minimise."""

from enum import Enum

import numpy as np

from srcluster_spark.arrays import Matrix, Vector
from srcluster_spark.kernels.distances import squared_norms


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

    def admissible(self, centers: Matrix) -> Matrix:
        """For the cosine, these centers scaled to length 1."""
        if self is not Objective.COSINE:
            return centers
        lengths = np.sqrt(squared_norms(centers))[:, None]
        any_direction = np.tile(np.eye(1, centers.shape[1]), (len(centers), 1))
        return np.divide(centers, lengths, out=any_direction, where=lengths > 0)
