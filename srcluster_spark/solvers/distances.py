"""The distance kernel: the nearest center of each point, by blocked matrix products."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from srcluster_spark.arrays import Indices, Matrix, Vector

_BLOCK_CELLS = 1 << 17  # a block of scores stays in the CPU's cache
# A score carries a rounding error of about eps × the squared distance to the origin. A label is kept only where the
# point's squared distance to its center is at least this share of that; other rows are labelled again.
_TRUSTED_SHARE = {np.float32: 1e-4, np.float64: 1e-8}


def nearest(points: Matrix, centers: Matrix, *, rough: bool = False) -> tuple[Indices, Vector]:
    """Each point's nearest center (n,) and its squared distance to it (n,).

    The distance is always taken from the differences, in double precision. `rough` lets single precision choose the
    label, which may then be that of a center about 0.1 % farther than the nearest.
    """
    origin = _origin(centers)
    reach = squared_norms(centers - origin)
    single = rough and points.shape[1] > 3 and 1e-20 < reach.max() < 1e20
    dtype = np.float32 if single else np.float64
    labels = np.empty(len(points), dtype=np.intp)
    squared = np.empty(len(points))
    for rows, scores in _scores(points, centers, origin, dtype):
        scores.argmin(axis=1, out=labels[rows])
        squared[rows] = squared_norms(offsets(points[rows], centers, labels[rows]))

    doubtful = np.flatnonzero((squared < _TRUSTED_SHARE[dtype] * reach[labels]) & (squared > 0))
    if len(doubtful):
        relabel = nearest if single else _nearest_by_differences
        labels[doubtful], squared[doubtful] = relabel(points[doubtful], centers)
    return labels, squared


def second_nearest(points: Matrix, centers: Matrix, labels: Indices) -> Vector:
    """Each point's squared distance to the nearest center other than its own. Needs two centers."""
    squared = np.empty(len(points))
    for rows, scores in _scores(points, centers, _origin(centers), np.float64):
        scores[np.arange(len(scores)), labels[rows]] = np.inf
        squared[rows] = squared_norms(offsets(points[rows], centers, scores.argmin(axis=1)))
    return squared


class Pairwise:
    """Squared distances from a few points to all of a fixed set: quick, and not to be trusted near zero."""

    def __init__(self, points: Matrix) -> None:
        self._origin = _origin(points)
        shifted = points - self._origin
        self._norms = squared_norms(shifted)
        self._terms = np.vstack([shifted.T, self._norms, np.ones(len(points))])
        self._points = points

    def to(self, few: Matrix) -> Matrix:
        """(len(few), n)"""
        shifted = few - self._origin
        squared: Matrix = np.column_stack([-2 * shifted, np.ones(len(few)), squared_norms(shifted)]) @ self._terms
        return np.maximum(squared, 0, out=squared)

    def exact_near_zero(self, squared: Vector, point: Vector) -> Vector:
        """One row of `to`, with the entries that rounding may have spoilt taken again from the differences."""
        close = np.flatnonzero(squared <= _TRUSTED_SHARE[np.float64] * self._norms)
        squared[close] = squared_norms(self._points[close] - point)
        return squared


def offsets(points: Matrix, centers: Matrix, labels: Indices) -> Matrix:
    """Each point less its center."""
    gathered = centers.take(labels, axis=0)
    return np.subtract(points, gathered, out=gathered)


def squared_norms(rows: Matrix) -> Vector:
    norms: Vector = np.einsum("ij,ij->i", rows, rows)
    return norms


def sums_by_label(rows: Matrix, weights: Vector, labels: Indices, count: int) -> Matrix:
    """(count, d): for each label, the weighted sum of its rows."""
    if rows.shape[1] <= 8:
        return np.column_stack([np.bincount(labels, weights * column, count) for column in rows.T]).astype(float)
    from scipy.sparse import csc_array  # noqa: PLC0415 (a tenth of a second that narrow input need not pay)

    sums: Matrix = csc_array((weights, labels, np.arange(len(labels) + 1)), shape=(count, len(labels))) @ rows
    return sums


def _origin(points: Matrix) -> Vector:
    """A point amid the others, which a few far outliers do not drag away."""
    some = points[:: 1 + len(points) // 16]
    middle: Vector = np.sort(some, axis=0)[len(some) // 2]
    return middle


def _scores(
    points: Matrix, centers: Matrix, origin: Vector, dtype: type[np.floating]
) -> Iterator[tuple[slice, NDArray[np.floating]]]:
    """Blocks of |c|² − 2 x·c, which orders the centers as the distance does. Each block overwrites the last."""
    width = points.shape[1]
    shifted = centers - origin
    terms = np.vstack([-2 * shifted.T, squared_norms(shifted)]).astype(dtype)
    step = max(1, min(len(points), max(128, _BLOCK_CELLS // max(len(centers), width))))
    block = np.ones((step, width + 1), dtype=dtype)
    scores = np.empty((step, len(centers)), dtype=dtype)
    for start in range(0, len(points), step):
        rows = slice(start, min(start + step, len(points)))
        size = rows.stop - start
        # Single precision overflows only for a point so far away that every center is as near as any other.
        with np.errstate(over="ignore", invalid="ignore"):
            np.subtract(points[rows], origin, out=block[:size, :width], casting="same_kind")
            np.matmul(block[:size], terms, out=scores[:size])
        yield rows, scores[:size]


def _nearest_by_differences(points: Matrix, centers: Matrix) -> tuple[Indices, Vector]:
    labels = np.empty(len(points), dtype=np.intp)
    step = max(1, _BLOCK_CELLS // centers.size)
    for start in range(0, len(points), step):
        differences = points[start : start + step, None, :] - centers
        labels[start : start + step] = np.einsum("ijk,ijk->ij", differences, differences).argmin(axis=1)
    return labels, squared_norms(offsets(points, centers, labels))
