"""Leaving out the farthest share of the weight."""

import numpy as np

from srcluster_spark.arrays import Indices, Vector


def farthest(squared: Vector, masses: Vector, mass: float) -> tuple[Indices, Vector]:
    """The points that make up this mass, the farthest first, and how much of each. The last one may be cut."""
    count = min(len(squared), int(2 * len(squared) * mass / masses.sum()) + 16)
    while True:
        rows = np.argpartition(-squared, count - 1)[:count]
        if count == len(squared) or masses[rows].sum() > mass:
            break
        count = min(len(squared), 4 * count)
    rows = rows[np.lexsort((rows, -squared[rows]))]
    before = np.cumsum(masses[rows]) - masses[rows]
    rows = rows[: max(1, int(before.searchsorted(mass, "right")))]
    return rows, np.clip(mass - before[: len(rows)], 0, masses[rows])


def trimmed(squared: Vector, weights: Vector, share: float) -> tuple[Vector, float]:
    """The weights that are left, and the largest squared distance among them."""
    if not share:
        return weights, np.inf
    rows, cut = farthest(squared, weights, share * weights.sum())
    kept = weights.copy()
    kept[rows] -= cut
    return kept, float(squared[rows[-1]])
