"""A fit's rows: runs a pass over a feed, and sees to it that all tasks of all passes read the same rows."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from srcluster_spark.coding.layout import default_groups
from srcluster_spark.engine.backend import Attempt, Opened, RacedFeed, Task, WholeFeed
from srcluster_spark.engine.clock import Clock
from srcluster_spark.engine.placement import Route, Routing
from srcluster_spark.engine.race import AttemptRecord, Entrants, Race, await_call, log_progress
from srcluster_spark.engine.scratch import Scratches
from srcluster_spark.engine.tasks import Reply
from srcluster_spark.errors import InvalidInputError, RowsChangedError, UnsureError, WorkerError
from srcluster_spark.sources.decoding import RowFormat
from srcluster_spark.sources.receipts import Receipt

R = TypeVar("R")
log = logging.getLogger(__name__)

NO_ROWS = "the input has no rows."


@dataclass(frozen=True)
class Outcome(Generic[R]):
    answers: dict[int, R]  # by group
    winners: dict[int, int]  # the worker that answered for each
    attempts: list[AttemptRecord]


class Source:
    def __init__(self, opened: Opened, row_format: RowFormat, errands: Callable[[], RacedFeed]) -> None:
        """`errands` gives a feed of no rows, for tasks that fetch their own."""
        feed, fallback = opened.feeds[0], next(iter(opened.feeds[1:]), None)
        self.doubt, self.snapshots = opened.doubt, opened.snapshots
        self._errands = errands
        self.row_format = row_format
        self.warnings: list[str] = []
        self.scratches = Scratches()
        self.sums_in_scratch = False  # what a later pass sends is large, and the executors were seen to share a folder
        self.splits = feed.splits
        self.joins_splits = isinstance(feed, RacedFeed) and feed.joins_splits
        self.groups = default_groups(max(1, feed.splits), feed.size, joins_splits=self.joins_splits)
        self._feed, self._fallback = feed, fallback
        self._receipts: dict[int, Receipt] = {}

    @property
    def reader(self) -> str:
        return self._feed.reader

    def require_rows(self) -> None:
        if not self.splits:
            raise InvalidInputError(NO_ROWS)

    def close(self) -> None:
        self._feed.close()

    def run(self, entrants: Entrants, routing: Routing[R], clock: Clock) -> Outcome[R]:
        """One pass. It starts again with Spark's reader if PyArrow is unsure of a file, or dies of one."""
        try:
            route = routing(self._feed)
            replies = (_at_once if isinstance(route.feed, WholeFeed) else _raced)(entrants, route, clock)
        except (UnsureError, WorkerError) as doubt:
            if self._fallback is None:
                raise refusal_of_pyarrow(doubt) if isinstance(doubt, UnsureError) else doubt from None
            log.info("using Spark's reader: %s", doubt)
            self._feed, self._fallback, self.doubt = self._fallback, None, str(doubt).partition("\n")[0].rstrip(".")
            return self.run(entrants, routing, clock)
        self._compare(replies.answers.values())
        return _values(replies)

    def run_errands(self, entrants: Entrants, task_of: Callable[[int], Task[Reply[R]]], clock: Clock) -> Outcome[R]:
        return _values(_raced(entrants, Route(self._errands(), lambda _: [], task_of), clock))

    def _compare(self, replies: Iterable[Reply[R]]) -> None:
        """Rows are dealt by position, so within a pass their order must agree too."""
        in_this_pass: dict[int, Receipt] = {}
        for split, receipt in (each for reply in replies for each in reply.receipts.items()):
            if not receipt.has_same_rows(self._receipts.setdefault(split, receipt)):
                raise RowsChangedError(f"partition {split} gave other rows when it was read again")
            if not receipt.has_same_order(in_this_pass.setdefault(split, receipt)):
                raise RowsChangedError(f"partition {split} gave its rows in another order when it was read again")


def refusal_of_pyarrow(doubt: object) -> InvalidInputError:
    return InvalidInputError(f'`reader="pyarrow"` cannot be used: {doubt}.\nUse `reader="auto"`.')


def _values(replies: Outcome[Reply[R]]) -> Outcome[R]:
    return Outcome({group: reply.value for group, reply in replies.answers.items()}, replies.winners, replies.attempts)


def _raced(entrants: Entrants, route: Route[R], clock: Clock) -> Outcome[Reply[R]]:
    feed = route.feed
    assert isinstance(feed, RacedFeed)
    with feed.launcher() as launcher:

        def start(group: int, worker: int, is_copy: bool) -> Attempt[Reply[R]]:
            title = f"srcluster {entrants.title}: worker {worker}"
            return feed.start(launcher, route.splits_of(group), route.task_of(group), title, is_copy=is_copy)

        race = Race(entrants, start, launcher, clock)
        race.run() if feed.joins_splits else race.run_aside()
    hosts = {race.winners[group]: reply.host for group, reply in race.answers.items()}
    attempts = [
        replace(each, host=each.host or hosts[each.worker]) if each.outcome == "answered" else each
        for each in race.records()
    ]
    return Outcome(race.answers, race.winners, attempts)


def _at_once(entrants: Entrants, route: Route[R], clock: Clock) -> Outcome[Reply[R]]:
    """Each group has one split. Either all answer or none does."""
    feed, title, groups = route.feed, str(entrants.title), entrants.needed
    assert isinstance(feed, WholeFeed)
    splits = {group: route.splits_of(group)[0] for group in groups}
    workers = {group: entrants.members[group][0] for group in groups}
    read: Callable[[], Any] = partial(feed.read_all, {splits[group]: route.task_of(group) for group in groups})
    log_progress(title, 0, len(groups))
    began = clock.now()
    with feed.launcher() as launcher:
        found: dict[int, Reply[R]] | None = await_call(launcher, read, title, clock, copies=False)
    now = clock.now()
    if found is None:
        return Outcome(
            {}, {}, [AttemptRecord(each, "cancelled", 0, None, None, None, now) for each in workers.values()]
        )
    log_progress(title, len(groups), len(groups))
    replies, attempts = {group: found[split] for group, split in splits.items()}, []
    for group, reply in replies.items():
        started = max(began, min(clock.from_wall_time(reply.started), now - reply.seconds))  # by another host's clock
        attempts.append(
            AttemptRecord(workers[group], "answered", 0, None, reply.host, started, started + reply.seconds)
        )
    return Outcome(replies, workers, attempts)
