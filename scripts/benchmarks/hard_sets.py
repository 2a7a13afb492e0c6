"""Data that defeats uniform sampling, with centers that are known to be good."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from srcluster_spark.arrays import Matrix, Vector


@dataclass(frozen=True)
class HardSet:
    points: Matrix  # in file order
    weights: Vector
    planted: Matrix


def tiny_far_clusters(rows: int) -> HardSet:
    """Ten large clusters, and at the very end ten of five rows each, from 10⁴ to 10⁷ away."""
    rng = np.random.default_rng(0)
    near = rng.normal(0, 10, (10, 8))
    far = rng.normal(0, 1, (10, 8)) * np.logspace(4, 7, 10)[:, None]
    points = np.vstack([near[rng.integers(10, size=rows - 50)], np.repeat(far, 5, axis=0)])
    return HardSet(points + rng.standard_normal(points.shape), np.ones(rows), np.vstack([near, far]))


def heavy_tails(rows: int) -> HardSet:
    """Student's t noise with 1.5 degrees of freedom, whose variance is infinite. Sorted by cluster."""
    rng = np.random.default_rng(1)
    centers = rng.normal(0, 50, (20, 4))
    points = centers[np.sort(rng.integers(20, size=rows))] + rng.standard_t(1.5, (rows, 4))
    return HardSet(points, np.ones(rows), centers)


def uneven_weights(rows: int) -> HardSet:
    """Log-normal weights that span more than twelve orders of magnitude."""
    rng = np.random.default_rng(2)
    centers = rng.normal(0, 10, (20, 4))
    points = centers[rng.integers(20, size=rows)] + rng.standard_normal((rows, 4))
    return HardSet(points, rng.lognormal(0, 4, rows), centers)


def far_from_the_origin(rows: int) -> HardSet:
    """Two families of ten clusters, 10⁹ times their spread apart. Sorted by cluster."""
    rng = np.random.default_rng(3)
    centers = rng.normal(0, 10, (20, 8)) + np.repeat([1e9, 2e9], 10)[:, None]
    points = centers[np.sort(rng.integers(20, size=rows))] + rng.standard_normal((rows, 8))
    return HardSet(points, np.ones(rows), centers)


HARD_SETS: dict[str, Callable[[int], HardSet]] = {
    "tiny-far-clusters": tiny_far_clusters,
    "heavy-tails": heavy_tails,
    "uneven-weights": uneven_weights,
    "far-from-the-origin": far_from_the_origin,
}
