"""A simple filter on stored columns, as Spark evaluates it. Runs on the workers, without Spark."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from srcluster_spark.errors import UnsureError
from srcluster_spark.sources import arrow

COMPARISONS = {"=": operator.eq, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_KERNELS = {"=": "equal", "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
_PER_DAY = 86_400_000_000
_MODERN = -25_567  # 1900, in days. Before it, what a stored date means depends on who wrote it

Bounds = Callable[[str], tuple[int, int] | None]


@dataclass(frozen=True)
class Condition:
    kind: str  # and, or, not; or of a column: null, nan, in, or one of COMPARISONS
    parts: tuple["Condition", ...] = ()
    column: str = ""
    values: tuple[Any, ...] = ()  # a date in days, and a time in microseconds

    def columns(self) -> Iterator[str]:
        yield from filter(None, [self.column])
        for part in self.parts:
            yield from part.columns()

    def holds(self, columns: Mapping[str, pa.Array]) -> pa.Array:
        """True, false or null for each row."""
        import pyarrow.compute as pc  # noqa: PLC0415

        if self.kind == "not":
            return pc.invert(self.parts[0].holds(columns))
        if self.parts:
            return reduce(getattr(pc, f"{self.kind}_kleene"), (part.holds(columns) for part in self.parts))
        if self.kind in ("null", "nan"):
            return getattr(pc, f"is_{self.kind}")(columns[self.column]).fill_null(False)
        column = _comparable(columns[self.column], self.values[0])
        values = pa.array(self.values, column.type)
        if self.kind == "in":
            return pc.if_else(column.is_valid(), pc.is_in(column, values), pa.scalar(None, pa.bool_()))
        return getattr(pc, _KERNELS[self.kind])(column, values[0])

    def may_hold(self, bounds: Bounds) -> bool:
        """For rows whose whole numbers, dates and times are within these bounds."""
        if self.kind in ("and", "or"):
            return (all if self.kind == "and" else any)(part.may_hold(bounds) for part in self.parts)
        if not (self.values and (known := bounds(self.column))):
            return True
        if self.kind in ("=", "in"):
            return any(known[0] <= value <= known[1] for value in self.values)
        return any(COMPARISONS[self.kind](end, self.values[0]) for end in known)

    def terms(self) -> list["Condition"]:
        """Those that must all hold."""
        return [term for part in self.parts for term in part.terms()] if self.kind == "and" else [self]

    def must_hold(self, bounds: Bounds) -> bool:
        """For rows within these bounds, which are known only of columns without a null."""
        if self.kind == "not":
            return self.parts[0].kind == "null" and bounds(self.parts[0].column) is not None
        known = bounds(self.column) if self.kind in COMPARISONS else None
        return known is not None and all(COMPARISONS[self.kind](end, self.values[0]) for end in known)


def bounds_of(statistics: Any, kind: pa.DataType) -> tuple[int, int] | None:
    """From Parquet's statistics of a column, in the units of a condition's values."""
    is_time = pa.types.is_timestamp(kind) or pa.types.is_date32(kind)
    if not (is_time or pa.types.is_signed_integer(kind)) or not statistics.has_min_max:
        return None
    if statistics.physical_type not in ("INT32", "INT64"):
        return None
    scale = 1000 if pa.types.is_timestamp(kind) and kind.unit == "ms" else 1
    low, high = statistics.min_raw * scale, statistics.max_raw * scale
    return None if is_time and _is_ancient(low, kind) else (low, high)


def _comparable(column: pa.Array, value: object) -> pa.Array:
    kind = column.type
    if isinstance(value, str):
        return column.cast(pa.large_string()).cast(pa.large_binary())
    if isinstance(value, float):
        column = column.cast(pa.float64(), safe=False)
        numbers = arrow.numbers(column)[arrow.present(column)]
        # Spark's answer for these depends on which row groups it passes over.
        if np.isnan(numbers).any() or (value == 0 and np.signbit(numbers[numbers == 0]).any()):
            raise UnsureError("a filter compares a NaN or a negative zero")
        return column
    if pa.types.is_timestamp(kind) or pa.types.is_date32(kind):
        import pyarrow.compute as pc  # noqa: PLC0415

        column = column.cast(pa.int32() if pa.types.is_date32(kind) else pa.timestamp("us", kind.tz)).cast(pa.int64())
        if _is_ancient(pc.min(column).as_py() or 0, kind):
            raise UnsureError("a filter compares a date before 1900")
    return column if isinstance(value, bool) else column.cast(pa.int64())


def _is_ancient(value: int, kind: pa.DataType) -> bool:
    return value < _MODERN * (1 if pa.types.is_date32(kind) else _PER_DAY)
