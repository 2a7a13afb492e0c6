"""A feed whose splits are bundles of another's."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from srcluster_spark.engine.backend import Attempt, Dealer, Feed, Launcher, RacedFeed, SplitBatches, Task
from srcluster_spark.errors import UnsureError

R = TypeVar("R")


class Regrouped(RacedFeed):
    def __init__(self, feed: Feed, bundles: Sequence[Sequence[int]]) -> None:
        assert isinstance(feed, RacedFeed)
        self._feed, self._bundles = feed, bundles
        self.splits, self.size, self.reader, self.is_proved = len(bundles), feed.size, feed.reader, feed.is_proved

    def launcher(self) -> AbstractContextManager[Launcher]:
        return self._feed.launcher()

    def start(self, launcher: Any, splits: Sequence[int], task: Task[R], title: str, *, is_copy: bool) -> Attempt[R]:
        numbers = {inner: split for split in splits for inner in self._bundles[split]}
        return self._feed.start(launcher, sorted(numbers), _Renumbered(task, numbers), title, is_copy=is_copy)

    def dealt(self, dealer: Dealer, groups: int) -> Feed:
        """A bundle's receipt would come in pieces."""
        raise UnsureError("its rows must go through Spark's shuffle")

    def close(self) -> None:
        self._feed.close()


@dataclass(frozen=True)
class _Renumbered(Generic[R]):
    task: Task[R]
    numbers: Mapping[int, int]

    def __call__(self, batches: SplitBatches) -> R:
        return self.task((self.numbers.get(split, -1), batch) for split, batch in batches)
