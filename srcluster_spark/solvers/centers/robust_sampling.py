"""A coreset for a cost that leaves out the farthest rows.

Plain sensitivities would spend the anchors and the draws on those very rows. So the rows far from their anchor are set
aside, and the core is sampled as usual. The far ones stay where they are, and keep their own weights as long as they
fit their half of the size; beyond that, the farther a row ranks, the surer it is of its place.
"""

import numpy as np

from srcluster_spark.arrays import Indices, Mask, Vector, WeightedPoints, is_sparse
from srcluster_spark.solvers.centers.lloyd import Clustering
from srcluster_spark.solvers.centers.sampling import (
    Sample,
    anchor_cells,
    as_anchors_see,
    chances_of,
    draw_by_sensitivity,
    levels_of,
    restore_means,
    sensitivities,
)
from srcluster_spark.solvers.centers.trimming import farthest
from srcluster_spark.solvers.objectives import Objective

_BINS = 256  # of squared distance, in powers of two
_BEYOND_QUARTILE = 5  # such powers


def sample_with_outliers(
    data: WeightedPoints,
    size: int,
    rng: np.random.Generator,
    k: int,
    objective: Objective,
    share: float,
    *,
    has_tag: bool = False,
) -> WeightedPoints:
    """As `sample_for_centers`. `share` of the weight are outliers. With `has_tag`, the last column only rides along."""
    if len(data) <= size:
        return data
    plain = WeightedPoints(data.points[:, :-1], data.weights) if has_tag else data
    aside = min(max(4 * share, 0.01), (1 + share) / 2)
    cells = anchor_cells(as_anchors_see(plain, rng), k, max(k, size // 8), objective, rng, aside)
    is_far = _is_far(cells, data.weights, aside)
    core, far = np.flatnonzero(~is_far), np.flatnonzero(is_far)
    outer = _draw_far(far, cells.squared[far], data.weights[far], max(1, size // 2), rng)
    if not len(core):
        return outer.of(data)
    weights, labels, squared = data.weights[core], cells.labels[core], cells.squared[core]
    scores = sensitivities(weights, weights * objective.costs(squared), labels)
    inner = draw_by_sensitivity(weights, scores, labels, squared, max(k, size // 2), rng)
    sample = Sample(
        np.concatenate([outer.certain, core[inner.certain]]),
        np.concatenate([outer.drawn, core[inner.drawn]]),
        np.concatenate([outer.weights, inner.weights]),
    )
    coreset = sample.of(data)
    if not is_sparse(data.points):
        rest = data.weights * ~is_far
        rest[sample.certain] = 0
        drawn = coreset.points[len(coreset) - len(inner.drawn) :, : plain.width]
        restore_means(plain.points, rest, cells, core[inner.drawn], inner.weights, drawn, objective)
    return coreset


def _is_far(cells: Clustering, weights: Vector, aside: float) -> Mask:
    """Also far beyond a cell's first quartile, since one file may hold far more than its share of the outliers."""
    levels = levels_of(cells.squared) >> 3
    bins = np.clip(levels - (int(np.median(levels[:: 1 + len(levels) // 1024])) - _BINS // 2), 0, _BINS - 1)
    counts = np.bincount(cells.labels * _BINS + bins, weights, len(cells.centers) * _BINS).reshape(-1, _BINS)
    counts[:, 0] = 0  # rows on their anchor tell no scale
    quartiles = (4 * counts.cumsum(axis=1) >= counts.sum(axis=1)[:, None]).argmax(axis=1)
    is_far: Mask = bins > quartiles.take(cells.labels) + _BEYOND_QUARTILE
    is_far[farthest(cells.squared, weights, aside * weights.sum())[0]] = True
    return is_far & (cells.squared > 0)


def _draw_far(rows: Indices, squared: Vector, weights: Vector, size: int, rng: np.random.Generator) -> Sample:
    """Systematically, in the order of their distances."""
    if len(rows) <= size:
        return Sample(rows, rows[:0], np.empty(0))
    order = np.argsort(-squared, kind="stable")
    rows, weights = rows[order], weights[order]
    ranked = weights / np.cumsum(weights)
    chances = chances_of(weights / weights.sum() + ranked / ranked.sum() + 1e-100, size - 0.5)
    is_open = chances < 1
    running = np.cumsum(chances[is_open])
    count = int(np.ceil(running[-1]))
    drawn = np.minimum(running.searchsorted((np.arange(count) + rng.random()) * running[-1] / count), len(running) - 1)
    shares = (weights / chances)[is_open][drawn]
    return Sample(rows[~is_open], rows[is_open][drawn], shares * (weights[is_open].sum() / shares.sum()))
