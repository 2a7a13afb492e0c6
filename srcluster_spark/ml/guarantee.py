"""What can be promised of a run's cost, in words."""

from dataclasses import dataclass

from srcluster_spark.engine.outcome import Recovery, describe_coverage


@dataclass(frozen=True)
class Guarantee:
    kind: str  # "certified": a proved number; "conditional": a bound with unmeasured factors; "none"
    statement: str
    cost_at_most: float | None = None  # for a certified one


def of_partial_result(recovery: Recovery) -> Guarantee:
    covered = describe_coverage(recovery.coverage, estimated=recovery.coverage_estimated)
    return Guarantee("none", f"No guarantee holds: the result is partial, fitted to {covered} of the rows.")


def of_coresets(delta: float) -> Guarantee:
    return Guarantee(
        "conditional",
        f"cost <= {1 + delta:.4g} * alpha * (1 + eps) / (1 - eps) * optimum, if each summary is an eps-coreset and the "
        "driver's solver is within alpha of the best. This run certifies delta, but neither eps nor alpha.",
    )


def of_local_centers(bound: float, *, exact: bool) -> Guarantee:
    terms = "the cost of the local centers plus the workers' own costs, weighted by b"
    if exact:
        # Rounding must not let the cost pass a bound that it meets with equality.
        bound *= 1 + 1e-9
        return Guarantee("certified", f"cost <= {bound:.8g}: {terms}. This holds for any solver.", bound)
    return Guarantee(
        "conditional",
        f"cost <= {bound:.8g} / (1 - eps): {terms}. Some workers solved on a coreset of their rows, whose eps this "
        "run does not certify.",
    )
