"""How a group's rows reach its worker: it reads its own splits, or they are shuffled to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from srcluster_spark.arrays import Mask
from srcluster_spark.coding.assignment import BlockAssignment
from srcluster_spark.coding.dealing import SplitDealing
from srcluster_spark.coding.layout import Assignment
from srcluster_spark.engine.backend import Feed, Task
from srcluster_spark.engine.packs import Pack, Unpack
from srcluster_spark.engine.tasks import Read, Reply, Share, Work

R = TypeVar("R")


@dataclass(frozen=True)
class Route(Generic[R]):
    """For each group, the splits of the feed that it reads, and its task."""

    feed: Feed
    splits_of: Callable[[int], Sequence[int]]
    task_of: Callable[[int], Task[Reply[R]]]


Routing = Callable[[Feed], Route[R]]


def directly(splits_of: Callable[[int], Sequence[int]], work_of: Callable[[int], Work[R]]) -> Routing[R]:
    return lambda feed: Route(feed, splits_of, lambda group: Read(work_of(group), splits_of(group), feed.is_proved))


def by_splits(
    assignment: Assignment, wanted: Mask, work_of: Callable[[int, Share | None], Work[R]], *, joins_splits: bool
) -> Routing[R] | None:
    """None unless each group that may be launched, as `wanted` (groups,) marks them, can read its own splits.

    Where the feed does not join splits, it must hold one whole split for that.
    """
    if isinstance(assignment, BlockAssignment) and isinstance(dealing := assignment.dealing, SplitDealing):
        holds, is_shared = assignment.matrix.holds, dealing.splits < dealing.blocks
        if joins_splits or (dealing.splits == dealing.blocks and holds[wanted].sum(axis=1).max() == 1):
            return directly(
                lambda group: assignment.splits_of(group, dealing.splits),
                lambda group: work_of(group, Share(dealing, holds[group]) if is_shared else None),
            )
    return None


def by_shuffle(assignment: Assignment, wanted: Mask, work_of: Callable[[int], Work[R]]) -> Routing[R]:
    """With one partition per group: its members would hold the same rows, so they read the same one."""
    return lambda feed: Route(
        feed.dealt(Pack(assignment, wanted, feed.splits, feed.is_proved), len(wanted)),
        lambda group: [group],
        lambda group: Unpack(work_of(group), assignment.splits_of(group, feed.splits)),
    )
