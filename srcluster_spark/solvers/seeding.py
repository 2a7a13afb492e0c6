"""Greedy k-means++: new centers drawn from the points in proportion to their cost."""

import numpy as np

from srcluster_spark.arrays import Indices, Matrix, Vector, WeightedPoints
from srcluster_spark.solvers.distances import Pairwise
from srcluster_spark.solvers.objectives import Objective


def draw(scores: Vector, count: int, rng: np.random.Generator) -> Indices:
    """Indices drawn with replacement, in proportion to scores that are not all zero."""
    running = np.cumsum(scores)
    drawn: Indices = running.searchsorted((1 - rng.random(count)) * running[-1])
    return drawn


def seed_centers(
    data: WeightedPoints,
    count: int,
    objective: Objective,
    rng: np.random.Generator,
    *,
    trials: int,
    squared: Vector | None = None,
) -> tuple[Matrix, Vector]:
    """`count` new centers, each the best of `trials` draws, and the squared distances that remain.

    `squared` holds the points' squared distances to the centers that exist already. Fewer than `count` come back only
    when every point sits on a center.
    """
    pairwise = Pairwise(data.points)
    chosen: list[int] = []
    scores = data.weights if squared is None else data.weights * objective.costs(squared)
    remaining = np.full(len(data), np.inf) if squared is None else squared
    while len(chosen) < count and scores.any():
        candidates = draw(scores, trials, rng)
        options = pairwise.to(data.points[candidates])
        best = int((objective.costs(np.minimum(options, remaining)) @ data.weights).argmin()) if trials > 1 else 0
        chosen.append(candidates[best])
        remaining = np.minimum(remaining, pairwise.exact_near_zero(options[best], data.points[chosen[-1]]))
        scores = data.weights * objective.costs(remaining)
    return data.points[chosen], remaining
