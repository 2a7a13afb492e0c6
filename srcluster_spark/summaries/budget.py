"""How large a summary may be. All that reach the driver share one budget, whatever the rows and splits."""

import math
from dataclasses import dataclass

from srcluster_spark.errors import InvalidInputError

DEFAULT_BYTES = 128 << 20  # what the default sizes share
MOST_BYTES = 2 << 30  # past this, a fit is refused


@dataclass(frozen=True)
class SummarySize:
    """A worker sends `points`, but no more than its part of DEFAULT_BYTES, and no fewer than `least`."""

    points: int
    least: int
    senders: int

    @classmethod
    def choose(cls, k: int, senders: int) -> "SummarySize":
        # About 300 points per cluster in all. One worker may hold most of the rows, so each gets more than its part.
        alone = max(20_000, 300 * k)
        return cls(int(alone * min(1 / math.sqrt(senders), 8 / senders)), 4 * k, senders)

    def at(self, width: int) -> int:
        return max(self.least, min(self.points, DEFAULT_BYTES // self._bytes_per_point(width)))

    def require_room(self, points: int, width: int) -> None:
        """Refuse a summary of this many points if the driver could not hold one from every sender."""
        needed = points * self._bytes_per_point(width)
        if needed > MOST_BYTES:
            raise InvalidInputError(
                f"{self.senders:,} summaries of {points:,} points with {width:,} features would take "
                f"{needed / 2**30:.1f} GiB on the driver; the limit is {MOST_BYTES >> 30} GiB.\n"
                "Lower `summarySize`, `workers` or `k`."
            )

    def _bytes_per_point(self, width: int) -> int:
        return self.senders * 8 * (width + 1)
