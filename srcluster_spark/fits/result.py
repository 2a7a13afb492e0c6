"""What a fit gives, whatever the algorithm."""

from dataclasses import dataclass, field, replace

from srcluster_spark.arrays import Points, Vector, WeightedPoints
from srcluster_spark.coding.layout import Assignment
from srcluster_spark.engine.clock import Clock
from srcluster_spark.engine.outcome import Recovery
from srcluster_spark.engine.passes import summarize_all
from srcluster_spark.engine.source import Source
from srcluster_spark.solvers.shapes import Centers, Shape
from srcluster_spark.summaries.cost import Cost, Tally
from srcluster_spark.summaries.portrait import is_small


@dataclass(frozen=True)
class Guarantee:
    kind: str  # "certified": proved for this run; "conditional": a bound with unmeasured factors; or "none"
    statement: str
    cost_at_most: float | None = None  # where a number is certified
    ratio_at_most: float | None = None  # where a ratio to the optimum is


@dataclass(frozen=True)
class Evaluation:
    kind: str  # "exact"; "partial", over the rows that came before the deadline; or "estimate", from the summaries
    tally: Tally
    rows: int
    skipped: int

    def shortfall(self) -> str | None:
        """For one that was meant to be exact."""
        if self.kind == "estimate":
            return "the cost is an estimate from the summaries: `deadline` left no time to compute it."
        if self.kind == "partial":
            return f"the cost is partial: it is over the {self.rows:,} rows that were read within `deadline`."
        return None


@dataclass(frozen=True)
class Spectrum:
    variances: Vector  # along each principal component
    shares: Vector  # of the total


@dataclass(frozen=True)
class Candidate:
    """One k of a range, judged on the coreset."""

    k: int
    shape: Centers
    tally: Tally
    silhouette: float | None  # None for a single cluster


@dataclass(frozen=True)
class Fit:
    shape: Shape  # in the units that the workers see, which `source.row_format` gives
    source: Source
    assignment: Assignment
    recovery: Recovery
    guarantee: Guarantee
    known: Evaluation  # an estimate, unless the fit had to make the exact pass anyway
    warnings: list[str] = field(default_factory=list)
    spectrum: Spectrum | None = None
    passes: int = 1
    sample: Points | None = None  # of the rows
    portrays: bool = False  # the exact pass describes the clusters too
    stand_in: WeightedPoints | None = None  # for the rows, where it cannot
    candidates: list[Candidate] = field(default_factory=list)
    chosen_k: int | None = None  # among the candidates, or by the share of the variance

    def evaluated(self, clock: Clock) -> "Fit":
        """With the exact cost, as far as the deadline allows."""
        if self.known.kind == "exact":
            return self
        groups = self.source.groups if self.source.joins_splits else self.source.splits
        found = evaluate(self.source, self.shape, clock, portrays=self.portrays and is_small(self.shape.points, groups))
        return replace(self, known=found) if found.rows else self


def evaluate(source: Source, shape: Shape, clock: Clock, *, portrays: bool = False) -> Evaluation:
    cost = Cost(shape, portrays)
    found = summarize_all(source, cost, clock, "exact cost")
    return Evaluation(
        "exact" if found.complete else "partial",
        cost.merge([answer.summary for answer in found.results]),
        sum(answer.rows for answer in found.results),
        sum(answer.skipped for answer in found.results),
    )
