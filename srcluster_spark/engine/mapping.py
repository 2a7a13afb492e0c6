"""Tasks as functions for `mapInArrow`, from batches to batches. Runs on the executors, and needs no Spark."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any

import pyarrow as pa

from srcluster_spark.engine.backend import Dealer, Task
from srcluster_spark.engine.envelopes import seal
from srcluster_spark.engine.tasks import split_off

PIECES = "key int, number int, rank int, content binary"  # of an envelope, or of the packs for a group
_PIECE_BYTES = 8 << 20  # far below what one message of Spark Connect may hold

RecordBatches = Iterable[pa.RecordBatch]


def on_partition(tasks: Mapping[int, Task[Any]], other: Task[Any], split: int, batches: RecordBatches) -> RecordBatches:
    yield from _pieces(split, seal(tasks.get(split, other), ((split, batch) for batch in batches)))


def on_marked(task: Task[Any], _partition: int, batches: RecordBatches) -> RecordBatches:
    """For rows whose last column is the number of their split."""
    yield from _pieces(0, seal(task, (each for batch in batches for each in split_off(batch))))


def to_packs(dealer: Dealer, keys: list[int], split: int, batches: RecordBatches) -> RecordBatches:
    for group, rank, pack in dealer(split, batches):
        yield _row(keys[group], group, rank, pack)


def on_packs(tasks: Mapping[int, Task[Any]], _partition: int, batches: RecordBatches) -> RecordBatches:
    """They come sorted by group and rank."""
    rows = (
        (number.as_py(), content.as_py())
        for batch in batches
        for number, content in zip(batch["number"], batch["content"], strict=True)
    )
    for group, packs in groupby(rows, itemgetter(0)):
        if group in tasks:
            yield from _pieces(group, seal(tasks[group], (pack for _, pack in packs)))


def _pieces(number: int, envelope: bytes) -> Iterator[pa.RecordBatch]:
    for rank, start in enumerate(range(0, len(envelope), _PIECE_BYTES)):
        yield _row(0, number, rank, envelope[start : start + _PIECE_BYTES])


def _row(key: int, number: int, rank: int, content: bytes) -> pa.RecordBatch:
    columns = [*(pa.array([each], pa.int32()) for each in (key, number, rank)), pa.array([content], pa.binary())]
    return pa.RecordBatch.from_arrays(columns, ["key", "number", "rank", "content"])
