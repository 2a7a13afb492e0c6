"""Names for the arrays that every layer passes around."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Sparse = Any  # scipy.sparse.csr_array, which only sparse input pays to import
Points = Matrix | Sparse


@dataclass(frozen=True)
class WeightedPoints:
    points: Points  # (n, d)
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


def is_sparse(points: Points) -> bool:
    return not isinstance(points, np.ndarray)


def dense(points: Points) -> Matrix:
    matrix: Matrix = points.toarray() if is_sparse(points) else points  # type: ignore[union-attr]
    return matrix


def row_cells(points: Points) -> Indices:
    """The doubles' worth of memory that each row takes. A sparse entry has an index beside its value."""
    if is_sparse(points):
        sparse: Sparse = points
        return np.asarray(np.diff(sparse.indptr), dtype=np.intp) * 3 // 2
    return np.full(points.shape[0], points.shape[1])


def stack(parts: Sequence[Points], *, beside: bool = False) -> Points:
    """One below the other, or side by side. Sparse if any part is."""
    if len(parts) == 1:
        return parts[0]
    if not any(map(is_sparse, parts)):
        return np.concatenate(parts, axis=int(beside))
    from scipy import sparse  # noqa: PLC0415

    return sparse.csr_array((sparse.hstack if beside else sparse.vstack)([sparse.csr_array(part) for part in parts]))


def union(parts: Sequence[WeightedPoints]) -> WeightedPoints:
    """All the points, in the order given."""
    filled = [part for part in parts if len(part)]
    if not filled:
        return WeightedPoints(np.empty((0, 0)), np.empty(0))
    return WeightedPoints(stack([part.points for part in filled]), np.concatenate([part.weights for part in filled]))


def chunks(
    batches: Iterable[WeightedPoints], fill: Callable[[WeightedPoints], Vector]
) -> Iterator[tuple[WeightedPoints, bool]]:
    """The rows of positive weight in chunks, each with whether it is full: the same however Spark cuts its batches.

    `fill` gives the share of a chunk that each row of a batch takes.
    """
    unit = 2**40  # shares are added as whole numbers, whose sums do not depend on the batches
    parts: list[WeightedPoints] = []
    filled = 0
    for batch in batches:
        rest = batch.without_weightless()
        while len(rest):
            levels = filled + np.cumsum(np.ceil(np.minimum(fill(rest), 1) * unit).astype(np.int64))
            if levels[-1] < unit:
                parts.append(rest)
                filled = int(levels[-1])
                break
            taken = int(levels.searchsorted(unit)) + 1
            chunk, parts, filled, rest = union([*parts, rest[:taken]]), [], 0, rest[taken:]
            yield chunk, True
    if parts:
        chunk, parts = union(parts), []
        yield chunk, False
