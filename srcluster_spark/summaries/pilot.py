"""A first look at a worker's rows, from which the passes for many clusters are planned: a priority sample."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from srcluster_spark.arrays import Vector, WeightedPoints, dense, union


@dataclass(frozen=True)
class Pilot:
    rows: WeightedPoints


def pilot_of(batches: Iterable[WeightedPoints], size: int, rng: np.random.Generator) -> Pilot:
    """The `size` rows of the highest weight ÷ a uniform number. Each weighs at least the highest that is left out."""
    parts: list[WeightedPoints] = []
    keys: list[Vector] = [np.empty(0)]
    bar = 0.0

    def cut() -> None:
        nonlocal parts, keys, bar
        if len(every := np.concatenate(keys)) > size:
            bar = float(np.partition(every, -size - 1)[-size - 1])
        parts, keys = [union(parts)[every > bar]], [every[every > bar]]

    for batch in batches:
        drawn = batch.weights / (1 - rng.random(len(batch)))
        if (chosen := drawn > bar).any():
            parts.append(batch[chosen])
            keys.append(drawn[chosen])
            if sum(map(len, keys)) > 2 * size:
                cut()
    cut()
    return Pilot(WeightedPoints(dense(parts[0].points), np.maximum(parts[0].weights, bar)))
