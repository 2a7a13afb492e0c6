"""Weighted k-median and k-means: restarts and swaps on a sample, then a descent on all the points."""

import numpy as np

from srcluster_spark.arrays import Matrix, WeightedPoints
from srcluster_spark.solvers.lloyd import Clustering, Lloyd
from srcluster_spark.solvers.objectives import Objective
from srcluster_spark.solvers.sampling import sample_for_centers
from srcluster_spark.solvers.seeding import seed_centers
from srcluster_spark.solvers.swaps import cover, swap

# Effort is in Lloyd.work's units, which are about a nanosecond each.
_RESTART_EFFORT = 4e8
_POLISH_EFFORT = 3e8
_MOST_RESTARTS = 8
_PATIENCE = 6  # single swaps that fail in a row before a search ends
_WORTHWHILE = 1e-4  # the share of the cost that a swap must save to count as progress


def solve_centers(data: WeightedPoints, k: int, objective: Objective, rng: np.random.Generator) -> Matrix:
    """(k, d) centers for at least one point, all of positive weight. With fewer distinct points, those points."""
    data = merge_duplicates(data.scaled(1 / data.weights.max()))
    if len(data) <= k:
        return objective.admissible(data.points)
    searcher = Lloyd(sample_for_centers(data, max(6000, 60 * k), rng, k, objective), objective)
    found = [_search(searcher, k, rng)]
    while len(found) < _MOST_RESTARTS and searcher.work < _RESTART_EFFORT:
        found.append(_search(searcher, k, rng))
    lloyd = Lloyd(data, objective)
    best = _start_from(min(found, key=searcher.cost).centers, lloyd, k, rng)
    if len(data) > len(searcher.data) and k > 1:
        # In many dimensions a sample overstates what splitting a large cluster saves, at the expense of small ones.
        best = lloyd.descend(best, tolerance=1e-2, steps=3)
        if lloyd.cost(best) > 0:
            best = min(best, cover(lloyd, best, 1 + k // 16, rng), key=lloyd.cost)
    return settle(lloyd, best)


def merge_duplicates(data: WeightedPoints) -> WeightedPoints:
    """Equal points as one, with the sum of their weights, in the order of their first appearance."""
    points = np.ascontiguousarray(data.points + 0.0)  # −0 becomes 0
    as_bytes = points.view(np.dtype((np.void, points.itemsize * data.width))).ravel()
    _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
    if len(first) == len(data):
        return data
    order = np.argsort(first)
    return WeightedPoints(points[first[order]], np.bincount(inverse, data.weights)[order].astype(float))


def _search(lloyd: Lloyd, k: int, rng: np.random.Generator) -> Clustering:
    seeds, _ = seed_centers(lloyd.data, k, lloyd.objective, rng, trials=2 + int(np.log(k)))
    best = lloyd.descend(lloyd.assign(lloyd.objective.admissible(seeds)), tolerance=1e-2, steps=30)
    count, failures = min(k, 3 + k // 12), 0
    while k > 1 and failures < _PATIENCE and lloyd.cost(best) > 0:
        tried = swap(lloyd, best, count, rng)
        if lloyd.cost(tried) < (1 - _WORTHWHILE) * lloyd.cost(best):
            failures = 0
        elif count > 1:
            count = count * 2 // 3
        else:
            failures += 1
        best = min(best, tried, key=lloyd.cost)
    return best


def _start_from(centers: Matrix, lloyd: Lloyd, k: int, rng: np.random.Generator) -> Clustering:
    best = lloyd.assign(lloyd.objective.admissible(centers))
    if len(centers) < k:  # the sample had fewer distinct points than the data
        added, _ = seed_centers(lloyd.data, k - len(centers), lloyd.objective, rng, trials=1, squared=best.squared)
        best = lloyd.assign(lloyd.objective.admissible(np.vstack([centers, added])))
    return best


def settle(lloyd: Lloyd, best: Clustering) -> Matrix:
    """The centers at the bottom of the descent."""
    while True:
        before = lloyd.cost(best)
        best = lloyd.descend(best, tolerance=1e-14, steps=5)
        # Small inputs are taken to the last digits. Past the effort, only a real gain is worth more steps.
        if lloyd.cost(best) >= before * (1 - (1e-14 if lloyd.work < _POLISH_EFFORT else 5e-4)):
            return best.centers
