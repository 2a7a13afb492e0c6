"""Rows that are sorted into buckets once, and then worked on in many passes.

They are kept in scratch files, in the driver's memory, or in Spark's shuffle. A bucket gives the same parcels in the
same order from each, and a pass yields its results in the order of the buckets.
"""

import os
import pickle
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Generic, TypeVar

import pyarrow as pa

from srcluster_spark.engine.backend import Feed
from srcluster_spark.engine.clock import Clock
from srcluster_spark.engine.entrants import Entrants
from srcluster_spark.engine.packs import RECEIPT
from srcluster_spark.engine.parcels import Content, Shelf, Sorter, shelves_of, write_parcels
from srcluster_spark.engine.passes import run_pass
from srcluster_spark.engine.placement import Route
from srcluster_spark.engine.scratch import Scratch, Stowed
from srcluster_spark.engine.source import Source
from srcluster_spark.engine.tasks import Batches, Reply, with_spans
from srcluster_spark.errors import OutOfTimeError
from srcluster_spark.sources.receipts import Receipt

R = TypeVar("R")
Work = Callable[[list[Content], Any], R]  # on a bucket's parcels, with what is the bucket's own

_TITLE = "sorting the rows"
_WAVE_BYTES = 256 << 20  # of results that reach the driver at once from a shuffle
_FIRST_WAVE = 16


class Shelves(ABC):
    @abstractmethod
    def map(self, work: Work[R], own: Mapping[int, Any], title: str) -> Iterator[R]:
        """Over the buckets that `own` names."""


def in_memory(source: Source, sorter: Sorter, clock: Clock) -> Shelves:
    parcels = defaultdict(list)
    for found in _whole_pass(source, partial(_listed, sorter), clock):
        for bucket, parcel in found:
            parcels[bucket].append(parcel)
    return _InThreads(lambda bucket: [*parcels[bucket]])


def in_files(source: Source, sorter: Sorter, clock: Clock, scratch: Scratch, *, on_driver: bool) -> Shelves:
    shelf = shelves_of(_whole_pass(source, partial(write_parcels, sorter, scratch), clock), scratch)
    return (
        _InThreads(lambda bucket: [*shelf(bucket).parcels()]) if on_driver else _InTasks(source, clock, scratch, shelf)
    )


class InShuffle(Shelves):
    def __init__(self, source: Source, sorter: Sorter, clock: Clock, buckets: int) -> None:
        self._source, self._clock, self._wave = source, clock, _FIRST_WAVE

        @cache
        def dealt(feed: Feed) -> Feed:
            return feed.dealt(_Deal(sorter, feed.splits, buckets, feed.is_proved), buckets).kept()

        self._dealt = dealt

    def map(self, work: Work[R], own: Mapping[int, Any], title: str) -> Iterator[R]:
        def route(feed: Feed) -> Route[bytes]:
            return Route(self._dealt(feed), lambda bucket: [bucket], lambda bucket: _OnPacks(work, own[bucket]))

        waiting, self._wave = [*own], max(_FIRST_WAVE, self._wave // 4)
        while waiting:
            wave, waiting = waiting[: self._wave], waiting[self._wave :]
            answers = _all_of(wave, self._source.run(_entrants(title, wave), route, self._clock).answers)
            self._wave = max(1, _WAVE_BYTES * len(wave) // sum(map(len, answers)))
            yield from map(pickle.loads, answers)


@dataclass(frozen=True)
class _InThreads(Shelves):
    read: Callable[[int], list[Content]]

    def map(self, work: Work[R], own: Mapping[int, Any], title: str) -> Iterator[R]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        pool = ThreadPoolExecutor(min(cores or 1, 12), "srcluster")
        try:
            yield from pool.map(lambda bucket: work(self.read(bucket), own[bucket]), own)
        finally:
            pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class _InTasks(Shelves):
    """The work and the results go through scratch files too, so the driver holds one result at a time."""

    source: Source
    clock: Clock
    scratch: Scratch
    shelf: Callable[[int], Shelf]

    def map(self, work: Work[R], own: Mapping[int, Any], title: str) -> Iterator[R]:
        stowed = self.scratch.stow(work)

        def task(bucket: int) -> _OnShelf[R]:
            return _OnShelf(stowed, self.shelf(bucket), own[bucket], self.scratch)

        answers = _all_of([*own], self.source.run_errands(_entrants(title, [*own]), task, self.clock).answers)
        stowed.file.delete()
        for answer in answers:
            yield answer.fetch()
            answer.file.delete()


@dataclass(frozen=True)
class _OnShelf(Generic[R]):
    work: Stowed[Work[R]]
    shelf: Shelf
    own: Any
    scratch: Scratch

    def __call__(self, nothing: Iterable[Any]) -> Reply[Stowed[R]]:
        list(nothing)  # Spark reuses only a process that has read to the end
        return Reply.of(lambda _: self.scratch.stow(self.work.fetch()([*self.shelf.parcels()], self.own)), [], {})


@dataclass(frozen=True)
class _Deal:
    """Every bucket that gets rows of a split gets its receipt too."""

    sorter: Sorter
    splits: int
    buckets: int
    spot_check: bool

    def __call__(self, split: int, batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, int, bytes]]:
        receipts, room = {split: Receipt()} if split < self.splits else {}, 2**31 // self.splits
        counts: dict[int, int] = defaultdict(int)
        spans = with_spans(((split, batch) for batch in batches), receipts, spot_check=self.spot_check)
        for bucket, parcel in self.sorter(spans):
            counts[bucket] += 1
            if counts[bucket] == room:
                raise OverflowError(f"split {split} is too large to shuffle beside {self.splits - 1} others")
            yield bucket, split * room + counts[bucket], parcel
        for bucket in sorted({*counts, split % self.buckets}) if receipts else ():
            yield bucket, split * room, RECEIPT + pickle.dumps(receipts)


@dataclass(frozen=True)
class _OnPacks:
    work: Work[Any]
    own: Any

    def __call__(self, packs: Iterable[bytes]) -> Reply[bytes]:
        parcels: list[Content] = []
        receipts = {}
        for pack in packs:
            if pack.startswith(RECEIPT):
                receipts.update(pickle.loads(pack[len(RECEIPT) :]))
            else:
                parcels.append(pack)
        return Reply.of(lambda _: pickle.dumps(self.work(parcels, self.own), protocol=5), [], receipts)


def _listed(sorter: Sorter, batches: Batches) -> list[tuple[int, bytes]]:
    return list(sorter(batches))


def _whole_pass(source: Source, work: Callable[[Batches], R], clock: Clock) -> list[R]:
    found = run_pass(source, lambda _: work, clock, _TITLE)
    if not found.complete:
        raise OutOfTimeError
    return found.results


def _entrants(title: str, buckets: Sequence[int]) -> Entrants:
    return Entrants(title, {bucket: [bucket] for bucket in buckets}, buckets)


def _all_of(buckets: Sequence[int], answers: Mapping[int, R]) -> list[R]:
    if len(answers) < len(buckets):
        raise OutOfTimeError
    return [answers[bucket] for bucket in buckets]
