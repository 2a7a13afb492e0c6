"""Each column's spread among the rows that are no outliers, from a sample."""

import math
from collections.abc import Iterable
from itertools import chain

import numpy as np

from srcluster_spark.arrays import Vector, WeightedPoints, is_sparse
from srcluster_spark.errors import InvalidInputError
from srcluster_spark.kernels.distances import squared_norms
from srcluster_spark.solvers.centers.trimming import trimmed
from srcluster_spark.summaries.moments import column_moments
from srcluster_spark.summaries.pilot import Pilot, pilot_of

_ROWS, _CELLS = 200_000, 1 << 23  # from all tasks together


def sample_for_scales(tasks: int, batches: Iterable[WeightedPoints], rng: np.random.Generator) -> Pilot:
    rest = iter(batches)
    if (first := next(rest, None)) is None:
        return pilot_of([], 1, rng)
    if is_sparse(first.points):
        raise InvalidInputError("of wide sparse rows, `standardize` cannot go with `outliers`.\nScale them beforehand.")
    return pilot_of(chain([first], rest), max(32, min(_ROWS, _CELLS // first.width) // tasks), rng)


def robust_deviations(sample: WeightedPoints, rows: int, outliers: float) -> Vector:
    """Standard deviations without the rows farthest from the columns' medians, in units that no outlier sets."""
    share = outliers if outliers < 1 else outliers / rows
    if len(sample) < rows:  # by chance it may hold more than its share, and one would be enough
        share += (4 * math.sqrt(share * len(sample)) + 2) / len(sample)
    share, plain = min(share, 0.9), column_moments([sample]).deviations()
    edge = min(0.25, 2 * share)
    low, middle, high = np.array(
        [_quantiles(column, sample.weights, [edge, 0.5, 1 - edge]) for column in sample.points.T]
    ).T
    units = np.where(high > low, high - low, plain / math.sqrt(share))  # so a rare flag does not make an outlier
    kept, _ = trimmed(squared_norms((sample.points - middle) / units), sample.weights, share)
    core = WeightedPoints(sample.points, np.where(kept > 0.999 * sample.weights, kept, 0)).without_weightless()
    if not len(core):
        return plain
    return np.where(np.ptp(core.points, axis=0) > 0, column_moments([core]).deviations(), plain)


def _quantiles(values: Vector, weights: Vector, shares: list[float]) -> Vector:
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    found: Vector = values[order[np.minimum(running.searchsorted(running[-1] * np.array(shares)), len(order) - 1)]]
    return found
