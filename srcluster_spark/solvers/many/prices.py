"""A bound on the clusters' weights, as one price per center: an auction among each row's few best centers."""

import numpy as np

from srcluster_spark.arrays import Indices, Vector
from srcluster_spark.solvers.many.sweep import Choices

_TOLERANCE = 1.004
_MARGIN = 0.996  # a cluster that overflows is brought a little below the bound, or it would soon again


def tune_prices(
    parts: list[Choices], prices: Vector, cap: float, rounds: int, true_weights: Vector | None = None
) -> Vector:
    """Prices only rise. With `true_weights` (k,), each cluster's rows are first scaled to add up to those."""
    count, prices = len(prices), np.append(prices, 0)
    labels, scores = (np.concatenate([getattr(part, name) for part in parts]) for name in ("labels", "scores"))
    if labels.shape[1] < count:  # the last choice stands for all further ones, at a price that stays
        scores[:, -1] += prices[labels[:, -1]]
        labels[:, -1] = count
    weights, every = np.concatenate([part.weights for part in parts]), np.arange(len(labels))
    own = labels[every, (scores + prices[labels].astype(np.float32)).argmin(axis=1)]
    if true_weights is not None:
        sampled = np.bincount(own, weights, count + 1)
        weights *= np.append(true_weights, sampled[-1])[own] / sampled[own]
    loads = np.bincount(own, weights, count + 1)
    for _ in range(rounds):
        excess = np.append(loads[:-1] > _TOLERANCE * cap, False) * (loads - _MARGIN * cap)
        rows = np.flatnonzero(excess[own])
        priced = scores[rows] + prices[labels[rows]]
        best = np.sort(priced, axis=1)
        rises = _rises(own[rows], best[:, 1] - best[:, 0], weights[rows], excess, _TOLERANCE * cap)
        if not rises.any():
            break
        prices += rises
        chosen = labels[rows, (priced + rises[labels[rows]]).argmin(axis=1)]
        loads += np.bincount(chosen, weights[rows], count + 1) - np.bincount(own[rows], weights[rows], count + 1)
        own[rows] = chosen
    return prices[:-1]


def _rises(clusters: Indices, margins: Vector, weights: Vector, excess: Vector, cap: float) -> Vector:
    """For each cluster, what drives out rows of its excess weight: halfway to the margin of the first that stays.

    Rows of one margin are equal rows, and go together. Where those alone pass the bound, no price helps.
    """
    rises = np.zeros(len(excess))
    if not len(clusters):
        return rises
    order = np.lexsort((margins, clusters))
    clusters, margins = clusters[order], np.minimum(margins[order], 1e300)
    starts = np.flatnonzero(np.append(True, (np.diff(clusters) != 0) | (np.diff(margins) != 0)))
    clusters, margins, weights = clusters[starts], margins[starts], np.add.reduceat(weights[order], starts)
    firsts, running = clusters.searchsorted(clusters), np.cumsum(weights) - weights
    stuck = np.cumsum((weights > cap) | (margins >= 1e300))
    is_free = stuck == np.append(0, stuck)[firsts]
    leaves = (running - running[firsts] < excess[clusters]) & is_free & np.append(np.diff(clusters) == 0, False)
    last = np.flatnonzero(leaves)
    np.maximum.at(
        rises, clusters[last], np.minimum((margins[last] + margins[last + 1]) / 2, 2 * margins[last] + 1e-300)
    )
    return rises
