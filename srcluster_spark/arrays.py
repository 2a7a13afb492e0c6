"""Names for the arrays that every layer passes around."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class WeightedPoints:
    points: Matrix  # (n, d)
    weights: Vector  # (n,)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Indices | Mask | slice) -> "WeightedPoints":
        return WeightedPoints(self.points[rows], self.weights[rows])

    @property
    def width(self) -> int:
        return int(self.points.shape[1])

    def scaled(self, factor: float) -> "WeightedPoints":
        return WeightedPoints(self.points, self.weights * factor)

    def without_weightless(self) -> "WeightedPoints":
        return self if self.weights.all() else self[self.weights > 0]


def union(parts: Sequence[WeightedPoints]) -> WeightedPoints:
    """All the points, in the order given."""
    filled = [part for part in parts if len(part)]
    if len(filled) <= 1:
        return filled[0] if filled else WeightedPoints(np.empty((0, 0)), np.empty(0))
    return WeightedPoints(
        np.concatenate([part.points for part in filled]), np.concatenate([part.weights for part in filled])
    )
