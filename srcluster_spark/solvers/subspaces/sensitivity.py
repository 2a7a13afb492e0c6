"""Sensitivity sampling for k flats, and the solver that searches on such a sample.

To a point's shares of the cost and weight, this adds its leverage within its flat: a point far out along a flat
decides how that flat is tilted. For k ≥ 2 and r ≥ 1 no bound on the sample's distortion is proved.
"""

import numpy as np

from srcluster_spark.arrays import Indices, Vector, WeightedPoints
from srcluster_spark.kernels.distances import squared_norms
from srcluster_spark.solvers.centers.sampling import draw_by_sensitivity, pool_by_cost, sensitivities
from srcluster_spark.solvers.centers.seeding import draw
from srcluster_spark.solvers.shapes import Flats
from srcluster_spark.solvers.subspaces.alternation import FlatSpec, descend, joined, search_flats, seed_flats

_POOL_PER_DIMENSION = 30


def solve_subspaces(data: WeightedPoints, spec: FlatSpec, rng: np.random.Generator) -> Flats:
    """For at least one dense point, all of positive weight."""
    data = data.scaled(1 / data.weights.max())
    sample = sample_for_subspaces(data, max(3000, 100 * spec.k * (spec.rank + 1)), rng, spec)
    # With up to three flats, some restart finds them all. Swaps then gain a few percent by bending flats across
    # clusters, and on motion data that costs more in wrong labels than it is worth.
    found = search_flats(sample, spec, restarts=10, swaps=10 if spec.k > 3 else 0, rng=rng)
    return descend(data, spec, found, steps=50, tolerance=1e-6)[1]


def sample_for_subspaces(data: WeightedPoints, size: int, rng: np.random.Generator, spec: FlatSpec) -> WeightedPoints:
    """At most `size` ≥ k of the points, with their total weight."""
    if len(data) <= size:
        return data
    flats, labels, squared = _anchor(data, spec, max(spec.k, size // 4), rng)
    scores = sensitivities(data.weights, data.weights * squared, labels) + _leverages(data, flats, labels)
    sample = draw_by_sensitivity(data.weights, scores, labels, squared, size, rng)
    return sample.of(data)


def _anchor(data: WeightedPoints, spec: FlatSpec, most: int, rng: np.random.Generator) -> tuple[Flats, Indices, Vector]:
    """Rough flats from a small pool, then more from pools drawn by cost, for as long as they halve it."""
    pool_size = _POOL_PER_DIMENSION * spec.k * (spec.rank + 1) + 200
    pool = WeightedPoints(data.points[draw(data.weights, pool_size, rng)], np.ones(pool_size))
    flats = search_flats(pool, spec, restarts=1, swaps=1, rng=rng)
    labels, squared = flats.nearest(data.points)
    while len(flats.points) < min(most, 3 * spec.k) and squared.any():
        rows, pool = pool_by_cost(data, squared, pool_size, rng)
        added = seed_flats(pool, spec, min(2, most - len(flats.points)), rng, squared[rows])
        if np.mean(np.minimum(added.nearest(pool.points)[1] / squared[rows], 1)) > 1 / 2:
            break
        new_labels, new_squared = added.nearest(data.points)
        won = new_squared < squared
        labels[won], squared[won] = new_labels[won] + len(flats.points), new_squared[won]
        flats = joined(flats, added)
    return flats, labels, squared


def _leverages(data: WeightedPoints, flats: Flats, labels: Indices) -> Vector:
    """They add up to at most 2, beside the 3 of the other shares."""
    leverages = np.zeros(len(data))
    cells = np.unique(labels)
    for index in cells:
        rows = np.flatnonzero(labels == index)
        coordinates = (data.points[rows] - flats.points[index]) @ flats.bases[index] * np.sqrt(data.weights[rows, None])
        values, vectors = np.linalg.eigh(coordinates.T @ coordinates)
        spanned = values > 1e-12 * values.max()
        leverages[rows] = squared_norms(coordinates @ (vectors[:, spanned] / np.sqrt(values[spanned])))
    return leverages * (2 / (len(cells) * int(flats.bases.shape[2])))
