"""A fit's rows: runs a pass over a feed, and sees to it that all tasks of all passes read the same rows."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from srcluster_spark.coding.layout import default_groups
from srcluster_spark.engine.backend import Opened, RacedFeed, Task, WholeFeed
from srcluster_spark.engine.ballots import DeadlockError
from srcluster_spark.engine.clock import Clock
from srcluster_spark.engine.entrants import Entrants
from srcluster_spark.engine.placement import Route, Routing
from srcluster_spark.engine.regrouping import Regrouped
from srcluster_spark.engine.running import Outcome, at_once, raced
from srcluster_spark.engine.scratch import Scratch, Scratches
from srcluster_spark.engine.tasks import Reply
from srcluster_spark.engine.voting import Voting, deadlock
from srcluster_spark.errors import InvalidInputError, RowsChangedError, UnsureError, WorkerError
from srcluster_spark.sources.decoding import RowFormat
from srcluster_spark.sources.receipts import Receipt

R = TypeVar("R")
log = logging.getLogger(__name__)

NO_ROWS = "the input has no rows."


class Source:
    def __init__(self, opened: Opened, row_format: RowFormat, errands: Callable[[], RacedFeed]) -> None:
        """`errands` gives a feed of no rows, for tasks that fetch their own."""
        feed, fallback = opened.feeds[0], next(iter(opened.feeds[1:]), None)
        self.doubt, self.snapshots, self.inventory = opened.doubt, opened.snapshots, opened.inventory
        self._errands = errands
        self.row_format = row_format
        self.warnings: list[str] = []
        self.voting = Voting()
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

    @property
    def tasks(self) -> int:
        """Of a pass over all rows."""
        return self.groups if self.joins_splits else self.splits

    def regroup(self, bundles: Sequence[Sequence[int]]) -> None:
        """From now on a split, and by default a group, is one of these bundles of the splits so far."""
        self._feed, self._fallback = (
            Regrouped(self._feed, bundles),
            self._fallback and Regrouped(self._fallback, bundles),
        )
        self.splits = self.groups = len(bundles)

    def require_rows(self) -> None:
        if not self.splits:
            raise InvalidInputError(NO_ROWS)

    def close(self) -> None:
        self._feed.close()

    def run(self, entrants: Entrants, routing: Routing[R], clock: Clock) -> Outcome[R]:
        """One pass. It starts again with Spark's reader if PyArrow is unsure of a file, or dies of one."""
        try:
            route = routing(self._feed)
            replies = self._voted(entrants, route, clock)
        except (UnsureError, WorkerError) as doubt:
            if self._fallback is None:
                raise
            log.info("using Spark's reader: %s", doubt)
            self._feed, self._fallback, self.doubt = self._fallback, None, str(doubt).partition("\n")[0].rstrip(".")
            return self.run(entrants, routing, clock)
        self._compare(replies.answers.values())
        return _values(replies)

    def in_scratch(self, work: Callable[[Scratch], R]) -> R | None:
        """None if no folder serves. A vote compares files by their digests."""
        return self.scratches.use(work, digests=self.voting.quorum > 1)

    def run_errands(self, entrants: Entrants, task_of: Callable[[int], Task[Reply[R]]], clock: Clock) -> Outcome[R]:
        return _values(self._voted(entrants, Route(self._errands(), lambda _: [], task_of), clock))

    def _voted(self, entrants: Entrants, route: Route[R], clock: Clock) -> Outcome[Reply[R]]:
        entrants = replace(entrants, rules=self.voting.rules(entrants.rules.tamper))
        try:
            replies = (at_once if isinstance(route.feed, WholeFeed) else raced)(entrants, route, clock)
        except DeadlockError as error:
            raise deadlock(error.ballot) from None
        self.voting.note(entrants.title, replies.outvoted, shared_executor=replies.shared_executor)
        return replies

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
