"""Sensitivity sampling: a small weighted set that costs about what the whole does, for any k centers.

Points are grouped into cells around rough centers (anchors). A point's chance follows the usual bound on its
sensitivity: its share of the total cost, of its cell's cost and of its cell's weight. Three things lower the variance
of plain sampling: a point whose chance reaches 1 is kept as it is; the draws are spread evenly over each cell, from
its core to its rim; and each cell's sample is given the cell's true weight and mean.
"""

import numpy as np

from srcluster_spark.arrays import Indices, Matrix, Vector, WeightedPoints
from srcluster_spark.solvers.distances import nearest, offsets, sums_by_label
from srcluster_spark.solvers.lloyd import Clustering
from srcluster_spark.solvers.objectives import Objective, mean_by_label
from srcluster_spark.solvers.seeding import draw, seed_centers

_POOL_PER_ANCHOR = 12


def sample_coreset(
    data: WeightedPoints, k: int, size: int, objective: Objective, rng: np.random.Generator
) -> WeightedPoints:
    """At most `size` ≥ k points with the total weight and the mean of `data`, whose weights must be positive."""
    if len(data) <= size:
        return data
    cells = _anchor(data, k, max(k, size // 4), objective, rng)
    count = len(cells.centers)
    costs = data.weights * objective.costs(cells.squared)
    # Each cell's draws are rounded up, so that none is left without; hence the room that is held back.
    chances = _chances(_sensitivities(data.weights, costs, cells.labels), max(size - count, 0.5))
    certain = chances >= 1
    chances[certain] = 0
    picks, shares = _spread_draws(chances, cells, rng)

    rest = np.where(certain, 0, data.weights)
    labels = cells.labels[picks]
    weights = shares * rest[picks] / chances[picks]
    weights *= np.bincount(cells.labels, rest, count)[labels] / np.bincount(labels, weights, count)[labels]
    away = offsets(data.points[picks], cells.centers, labels)
    error = _cell_means(data.points, rest, cells) - mean_by_label(away, weights, labels, count)
    return WeightedPoints(
        np.vstack([data.points[certain], data.points[picks] + error[labels]]),
        np.concatenate([data.weights[certain], weights]),
    )


def _anchor(data: WeightedPoints, k: int, most: int, objective: Objective, rng: np.random.Generator) -> Clustering:
    """Rough centers: k-means++ on a small pool, then more of them for as long as they cut the cost to a third.

    The later pools are drawn by cost from all points, so they find the small far clusters that the first one missed.
    """
    pool_size = _POOL_PER_ANCHOR * k + 200
    pool = WeightedPoints(data.points[draw(data.weights, pool_size, rng)], np.ones(pool_size))
    anchors, _ = seed_centers(pool, k, objective, rng, trials=1)
    labels, squared = nearest(data.points, anchors, rough=True)
    while len(anchors) < most and squared.any():
        unit_costs = objective.costs(squared)
        rows = draw(data.weights * unit_costs, pool_size, rng)
        # These weights make each point of the pool cost the same, as befits points drawn by cost.
        pool = WeightedPoints(data.points[rows], unit_costs[rows].min() / unit_costs[rows])
        count = min(max(k - len(anchors), k // 4 + 2), most - len(anchors))
        added, left = seed_centers(pool, count, objective, rng, trials=1, squared=squared[rows])
        if len(anchors) >= k and np.mean(objective.costs(left) / unit_costs[rows]) > 1 / 3:
            break
        if not len(added):  # the costs have underflowed
            break
        new_labels, new_squared = nearest(data.points, added, rough=True)
        won = new_squared < squared
        labels[won], squared[won] = new_labels[won] + len(anchors), new_squared[won]
        anchors = np.vstack([anchors, added])
    return Clustering(anchors, labels, squared)


def _sensitivities(weights: Vector, costs: Vector, labels: Indices) -> Vector:
    """Three shares, each of which adds up to at most 1 over all points."""
    cell_weights, cell_costs = np.bincount(labels, weights), np.bincount(labels, costs)
    count = np.count_nonzero(cell_weights)
    scores: Vector = weights / cell_weights[labels] / count
    if cell_costs.any():
        scores += costs / cell_costs.sum() + costs / np.where(cell_costs > 0, cell_costs, 1)[labels] / count
    return np.maximum(scores, 1e-100)


def _chances(scores: Vector, budget: float) -> Vector:
    """min(1, λ × score), with λ raised until the chances add up to nearly `budget`."""
    chances: Vector = np.minimum(scores * (budget / scores.sum()), 1)
    for _ in range(10):
        uncertain = chances < 1
        mass = chances.sum(where=uncertain)
        room = budget - (len(chances) - np.count_nonzero(uncertain))
        if room < 1.02 * mass:
            break
        chances = np.minimum(chances * (room / mass), 1)
    return chances


def _spread_draws(chances: Vector, cells: Clustering, rng: np.random.Generator) -> tuple[Indices, Vector]:
    """Systematic sampling within each cell. Returns the points drawn, and how much of the chances each stands for."""
    rows = np.flatnonzero(chances)
    labels, squared = cells.labels[rows], cells.squared[rows]
    count = len(cells.centers)
    members = np.bincount(labels, minlength=count)
    typical = np.bincount(labels, squared, count) / np.maximum(members, 1) + np.finfo(float).tiny
    order = np.argsort(labels + 0.5 * squared / (squared + typical[labels]))
    running = np.cumsum(chances[rows[order]])

    masses = np.bincount(labels, chances[rows], count)
    draws = np.ceil(masses).astype(np.intp)
    cell = np.repeat(np.arange(count), draws)
    turn = np.arange(len(cell)) - (np.cumsum(draws) - draws)[cell]
    strides = masses[cell] / draws[cell]
    targets = (np.cumsum(masses) - masses)[cell] + (turn + rng.random(count)[cell]) * strides
    ends = np.cumsum(members)
    places = np.clip(running.searchsorted(targets), (ends - members)[cell], ends[cell] - 1)
    return rows[order[places]], strides


def _cell_means(points: Matrix, weights: Vector, cells: Clustering) -> Matrix:
    """Each cell's mean, less its anchor. Block by block, so that the offsets never leave the cache."""
    count = len(cells.centers)
    totals = np.bincount(cells.labels, weights, count)
    sums = np.zeros_like(cells.centers)
    step = max(4 * count, (1 << 17) // points.shape[1])
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        labels = cells.labels[rows]
        sums += sums_by_label(offsets(points[rows], cells.centers, labels), weights[rows], labels, count)
    return sums / np.where(totals > 0, totals, 1)[:, None]
