"""A worker's sensitivity coreset (Algorithm 2), streamed by merge and reduce."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from srcluster_spark.arrays import WeightedPoints, union
from srcluster_spark.solvers.objectives import Objective
from srcluster_spark.solvers.sampling import sample_coreset
from srcluster_spark.summaries.budget import SummarySize

CHUNK_BYTES = 32 << 20  # the rows that a worker holds at once, unless its summary is so large that it needs more
_FAN_IN = 4  # the least factor by which a reduction shrinks its input


@dataclass(frozen=True)
class Coreset:
    k: int
    size: SummarySize
    objective: Objective
    chunk_bytes: int = CHUNK_BYTES

    def __call__(self, batches: Iterable[WeightedPoints], rng: np.random.Generator) -> WeightedPoints:
        held, _ = self.stream(batches, rng)
        coreset = self._reduce(held, rng)
        self.size.require_room(len(coreset), coreset.width)
        return coreset

    def stream(self, batches: Iterable[WeightedPoints], rng: np.random.Generator) -> tuple[WeightedPoints, bool]:
        """A stand-in for the rows that fits in memory, and whether it is the rows themselves.

        Level 0 is a chunk of rows; level j + 1 gathers the coresets of full levels j. The errors of a level's
        coresets are independent and average out, and the levels grow with the logarithm of the rows.
        """
        levels: list[list[WeightedPoints]] = []
        last = union([])
        for chunk in self._chunks(batches):
            if len(chunk) < self._capacity(chunk.width):
                last = chunk
                continue
            carried = self._reduce(chunk, rng)
            for level in levels:
                level.append(carried)
                if sum(map(len, level)) < self._capacity(chunk.width):
                    break
                carried = self._reduce(union(level), rng)
                level.clear()
            else:
                levels.append([carried])
        return union([part for level in reversed(levels) for part in level] + [last]), not levels

    def _capacity(self, width: int) -> int:
        # Each row also has a weight, a label, a cost and a few temporaries.
        return max(_FAN_IN * self.size.at(width), self.chunk_bytes // (8 * (width + 8)))

    def _reduce(self, data: WeightedPoints, rng: np.random.Generator) -> WeightedPoints:
        return sample_coreset(data, self.k, self.size.at(data.width), self.objective, rng)

    def _chunks(self, batches: Iterable[WeightedPoints]) -> Iterator[WeightedPoints]:
        """Full chunks, then the rest: the same however Spark cuts its batches."""
        parts: list[WeightedPoints] = []
        filled = 0
        for batch in batches:
            rest = batch.without_weightless()
            while len(rest):
                room = self._capacity(rest.width) - filled
                parts.append(rest[:room])
                filled, rest = filled + len(parts[-1]), rest[room:]
                if len(parts[-1]) == room:
                    chunk, parts, filled = union(parts), [], 0
                    yield chunk
        if parts:
            yield union(parts)
