"""k-median and k-means on the pipeline: the choice of a summary, and the driver's solve."""

import logging
import math
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame

from srcluster_spark.arrays import Matrix, WeightedPoints, union
from srcluster_spark.engine.decoding import RowFormat
from srcluster_spark.engine.outcome import Recovery, describe_shortfall
from srcluster_spark.engine.passes import summarize_all
from srcluster_spark.engine.pipeline import Gathered, Pipeline
from srcluster_spark.engine.race import Clock
from srcluster_spark.engine.source import Source
from srcluster_spark.errors import InvalidInputError
from srcluster_spark.ml import guarantee
from srcluster_spark.randomness import Stream, generator
from srcluster_spark.settings import Settings
from srcluster_spark.solvers.centers import solve_centers
from srcluster_spark.solvers.objectives import Objective
from srcluster_spark.summaries.budget import SummarySize
from srcluster_spark.summaries.coreset import Coreset
from srcluster_spark.summaries.cost import Cost, Tally
from srcluster_spark.summaries.local_centers import LocalCenters, LocalSolution

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    kind: str  # "exact"; "partial", over the rows that came before the deadline; or "estimate", from the summaries
    tally: Tally
    rows: int
    skipped: int


@dataclass(frozen=True)
class CenterFit:
    centers: Matrix
    objective: Objective
    widths: tuple[int, ...]
    recovery: Recovery
    guarantee: guarantee.Guarantee
    warnings: list[str]
    estimate: Evaluation
    source: Source

    def evaluate(self, clock: Clock) -> Evaluation:
        return evaluate(self.source, Cost(self.centers, self.objective), self.widths, clock)


def row_format(settings: Settings) -> RowFormat:
    return RowFormat(
        features=tuple(settings.columns),
        weight=settings.weight_col,
        skip_invalid=settings.handle_invalid == "skip",
        unit_length=settings.distance_measure == "cosine",
    )


def choose_objective(euclidean: Objective, settings: Settings) -> Objective:
    if euclidean is not Objective.MEANS:
        settings.require_euclidean()
    return euclidean if settings.distance_measure == "euclidean" else Objective.COSINE


def start_clock(settings: Settings) -> Clock:
    return Clock(settings.deadline or math.inf)


def fit_centers(frame: DataFrame, settings: Settings, objective: Objective, clock: Clock) -> CenterFit:
    source = Source(frame, row_format(settings))
    pipeline = Pipeline(source, settings, clock)
    k, size = settings.k, settings.summary_size
    local: list[LocalSolution] = []
    gathered: Gathered[LocalSolution] | Gathered[WeightedPoints]
    if settings.summary_type == "centers":
        stand_in = Coreset(size or k, SummarySize.choose(size or k, senders=1), objective)
        gathered = pipeline.gather(LocalCenters(size or k, stand_in))
        local = gathered.summaries
        parts = [solution.centers for solution in local]
    else:
        budget = SummarySize(size, size, pipeline.senders) if size else SummarySize.choose(k, pipeline.senders)
        gathered = pipeline.gather(Coreset(k, budget, objective))
        parts = gathered.summaries

    data = union([part.scaled(b) for part, b in zip(parts, gathered.weights, strict=True)])
    if not len(data):
        raise InvalidInputError(f'every weight in column "{settings.weight_col}" is zero. Some must be above 0.')
    log.info("solving on %s summary points", f"{len(data):,}")
    centers = solve_centers(data, k, objective, generator(settings.seed, Stream.SOLVER))

    tally = Cost(centers, objective)([data])
    tally = replace(
        tally, cost=tally.cost + sum(b * each.cost for each, b in zip(local, gathered.weights, strict=False))
    )
    recovery = gathered.recovery
    if recovery.coverage < 1:
        promise = guarantee.of_partial_result(recovery)
    elif local:
        promise = guarantee.of_local_centers(tally.cost, exact=all(solution.exact for solution in local))
    else:
        promise = guarantee.of_coresets(recovery.delta)
    estimate = Evaluation("estimate", tally, gathered.rows, gathered.skipped)
    warnings = [shortfall] if (shortfall := describe_shortfall(recovery, settings.delta)) else []
    if len(centers) < k:
        warnings.append(f"fewer distinct points ({len(centers)}) than `k={k}`: the model has one center for each.")
    return CenterFit(centers, objective, gathered.widths, recovery, promise, warnings, estimate, source)


def evaluate(source: Source, cost: Cost, widths: tuple[int, ...], clock: Clock) -> Evaluation:
    found = summarize_all(source, replace(source.row_format, widths=widths), cost, clock, "exact cost")
    return Evaluation(
        "exact" if found.complete else "partial",
        cost.merge([answer.summary for answer in found.results]),
        sum(answer.rows for answer in found.results),
        sum(answer.skipped for answer in found.results),
    )
