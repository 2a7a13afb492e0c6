"""Arrow batches to checked NumPy rows. Runs on the workers, and needs no Spark."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from srcluster_spark.arrays import Indices, Mask, Matrix, WeightedPoints
from srcluster_spark.errors import InvalidInputError
from srcluster_spark.solvers.distances import squared_norms

LARGEST_VALUE = 1e100  # weighted sums of squares stay finite
_SLICE_CELLS = 1 << 21  # wide sparse rows are made dense a few at a time
_SPARSE = 0  # the value of `type` in Spark's vector struct
_TO_SKIP = 'Use `handleInvalid="skip"` to leave those rows out, or choose other columns.'


@dataclass(frozen=True)
class RowFormat:
    """A batch has the feature columns first, in this order, and then the weights, if any."""

    features: tuple[str, ...]
    weight: str | None
    skip_invalid: bool
    unit_length: bool = False  # scale each row to length 1
    widths: tuple[int, ...] | None = None  # of each feature column, where a model or earlier rows have fixed them


class Decoder:
    """Decodes one stream of batches, and counts the rows that it kept and skipped."""

    def __init__(self, row_format: RowFormat) -> None:
        self.format = row_format
        self.rows = 0
        self.skipped = 0

    def decode(self, columns: list[pa.Array]) -> Iterator[tuple[WeightedPoints, Mask]]:
        """For consecutive slices of the batch: the valid rows, and which of the slice's rows they are."""
        widths = self._widths(columns)
        count = len(columns[0])
        step = max(1, _SLICE_CELLS // sum(widths))
        for start in range(0, count, step):
            data, valid = self._decode([column.slice(start, step) for column in columns], widths)
            self.rows += len(data)
            self.skipped += len(valid) - len(data)
            yield data, valid

    def _widths(self, columns: list[pa.Array]) -> tuple[int, ...]:
        found = []
        for index, name in enumerate(self.format.features):
            lengths = _lengths(columns[index])[_present(columns[index])]
            known = [self.format.widths[index]] if self.format.widths else []
            extremes = known + ([int(lengths.min()), int(lengths.max())] if len(lengths) else [])
            found.append(common_length(name, extremes) if extremes else 0)
        if all(found):
            self.format = replace(self.format, widths=tuple(found))
        return tuple(width or 1 for width in found)  # a column of nulls alone gives no valid row, at any width

    def _decode(self, columns: list[pa.Array], widths: tuple[int, ...]) -> tuple[WeightedPoints, Mask]:
        parts = [_dense(column, width) for column, width in zip(columns, widths, strict=False)]
        points = parts[0] if len(parts) == 1 else np.hstack(parts)
        weights = np.ones(len(points)) if self.format.weight is None else _numbers(columns[-1])
        with np.errstate(over="ignore", invalid="ignore"):
            norms = squared_norms(points)
        valid = (norms < LARGEST_VALUE**2) & (weights >= 0) & (weights < LARGEST_VALUE)  # false for a NaN too
        if not valid.all():
            named = [*zip(self.format.features, columns, parts, strict=False)]
            if self.format.weight is not None:
                _refuse_negative(self.format.weight, weights)
                named.append((self.format.weight, columns[-1], weights[:, None]))
            valid = np.logical_and.reduce([self._finite_rows(*each) for each in named])
        if self.format.unit_length:
            if not self.format.skip_invalid and not norms.all():
                raise InvalidInputError(f"some rows are all zeros, which have no cosine distance.\n{_TO_SKIP}")
            valid &= norms > 0
            points = points / np.sqrt(np.where(valid, norms, 1))[:, None]
        data = WeightedPoints(points, weights)
        return (data if valid.all() else data[valid]), valid

    def _finite_rows(self, name: str, column: pa.Array, values: Matrix) -> Mask:
        finite = np.isfinite(values)
        largest = np.abs(values[finite]).max(initial=0)
        if largest >= LARGEST_VALUE:
            raise InvalidInputError(
                f'column "{name}" holds a value too large to square and sum ({largest:.3g}).\n'
                f"Scale the column to below {LARGEST_VALUE:g}, or turn such values into nulls."
            )
        if not (self.format.skip_invalid or finite.all()):
            if column.null_count or (pa.types.is_list(column.type) and column.flatten().null_count):
                cause = "is null (empty, or not a number)"
            else:
                cause = "holds NaN" if np.isnan(values).any() else "holds infinity"
            raise InvalidInputError(f'column "{name}" {cause} in some rows.\n{_TO_SKIP}')
        return np.asarray(finite.all(axis=1))


def common_length(name: str, lengths: list[int]) -> int:
    """The one length that all these vectors of a column must have."""
    other = next((length for length in lengths if length != lengths[0]), None)
    if other is not None:
        raise InvalidInputError(
            f'column "{name}" has a vector of length {other} where length {lengths[0]} is expected.\n'
            "All its vectors, in a fit and in later use of the model, need the same length."
        )
    if not lengths[0]:
        raise InvalidInputError(f'column "{name}" has vectors of length 0. Choose a column that holds features.')
    return lengths[0]


def _refuse_negative(name: str, weights: Matrix) -> None:
    least = weights[np.isfinite(weights)].min(initial=0)
    if least < 0:
        raise InvalidInputError(
            f'column "{name}" holds a negative weight ({least:g}).\n'
            "Weights must be 0 or more: mend or filter those rows."
        )


# These read Arrow's buffers directly: its own conversions import pandas, which takes longer than most tasks.


def _view(array: pa.Array, dtype: type[np.generic], extra: int = 0) -> NDArray[np.generic]:
    if not len(array):
        return np.zeros(extra, dtype)
    size = np.dtype(dtype).itemsize
    return np.frombuffer(array.buffers()[1], dtype, len(array) + extra, array.offset * size)


def _present(array: pa.Array) -> Mask:
    if not array.null_count:
        return np.ones(len(array), dtype=bool)
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].astype(bool)


def _numbers(array: pa.Array) -> Matrix:
    """Doubles, with NaN for a null."""
    values = _view(array, np.float32 if array.type == pa.float32() else np.float64).astype(float, copy=False)
    return np.where(_present(array), values, np.nan) if array.null_count else values


def _bounds(lists: pa.Array) -> Indices:
    return _view(lists, np.int32, extra=1).astype(np.intp)


def _lengths(column: pa.Array) -> Indices:
    if pa.types.is_list(column.type):
        return np.diff(_bounds(column))
    if pa.types.is_struct(column.type):
        sparse = _view(column.field("type"), np.int8) == _SPARSE
        return np.where(sparse, _view(column.field("size"), np.int32), _lengths(column.field("values"))).astype(np.intp)
    return np.ones(len(column), dtype=np.intp)


def _entries(lists: pa.Array, rows: Mask) -> tuple[pa.Array, Indices, Mask]:
    """The values under these lists, the row that each is in, and whether that row is among `rows`."""
    bounds = _bounds(lists)
    owners = np.repeat(np.arange(len(lists)), np.diff(bounds))
    return lists.values.slice(bounds[0], len(owners)), owners, rows[owners]


def _dense(column: pa.Array, width: int) -> Matrix:
    """(n, width), with NaN for whatever is null."""
    if pa.types.is_floating(column.type):
        return _numbers(column)[:, None]
    present = _present(column)
    lists, sparse = column, np.zeros(len(column), dtype=bool)
    if pa.types.is_struct(column.type):
        lists, sparse = column.field("values"), present & (_view(column.field("type"), np.int8) == _SPARSE)
    full = present & ~sparse
    if full.all():
        return _numbers(lists.values.slice(_bounds(lists)[0], len(lists) * width)).reshape(-1, width)

    points = np.zeros((len(column), width))
    points[~present] = np.nan
    values, owners, kept = _entries(lists, full)
    numbers = _numbers(values)
    points[full] = numbers[kept].reshape(-1, width)
    if sparse.any():
        indices, rows, kept = _entries(column.field("indices"), sparse)
        points[rows[kept], _view(indices, np.int32).astype(np.intp)[kept]] = numbers[sparse[owners]]
    return points
