"""PCA from SVD sketches (Algorithm 3)."""

import logging
from dataclasses import replace

import numpy as np

from srcluster_spark.arrays import Vector
from srcluster_spark.errors import InvalidInputError
from srcluster_spark.fits.result import Fit, Guarantee, Spectrum
from srcluster_spark.fits.run import Run
from srcluster_spark.solvers.pca import in_order, principal_directions
from srcluster_spark.solvers.shapes import Flats
from srcluster_spark.summaries.cost import Tally
from srcluster_spark.summaries.sketch import DEFAULT_EPSILON, Sketch, Sketcher, combine

log = logging.getLogger(__name__)


def fit_pca(run: Run) -> Fit:
    fit, whole, squares = fit_one_flat(run, run.settings.k, "k")
    total, weight = whole.total, whole.weight
    if whole.accuracy != "exact":
        # A sketch understates the variances. The pass that gives the cost measures them too.
        fit = fit.evaluated(run.clock)
        if fit.known.kind == "exact":
            assert isinstance(fit.shape, Flats)
            tally = fit.known.tally
            values, vectors = np.linalg.eigh(tally.scatter)
            basis, squares = in_order(fit.shape.bases[0] @ vectors, np.maximum(values, 0))
            fit = replace(fit, shape=Flats(fit.shape.points, basis[None]), passes=fit.passes + 1)
            total, weight = tally.cost + squares.sum(), tally.weights.sum()
        else:
            fit.warnings.append("`deadline` left no time to measure the explained variance, which is understated.")
    # As in MLlib and scikit-learn, a variance about an estimated mean divides by n − 1.
    rows = fit.known.rows
    correction = rows / (rows - 1) if run.settings.affine and rows > 1 else 1
    return replace(fit, spectrum=Spectrum(squares / weight * correction, squares / max(total, squares.sum(), 1e-300)))


def fit_one_flat(run: Run, rank: int, param: str) -> tuple[Fit, Sketch, Vector]:
    """Also the totals of the whole input, and the sum of squares along each direction. `param` set the rank."""
    epsilon = run.settings.epsilon
    sketches, b = run.gather(Sketcher(rank, epsilon, run.settings.affine, run.senders))
    require_rank(run, rank, param)
    flat, whole, squares = solve_sketches(run, sketches, b, rank)
    estimate = Tally(max(0.0, whole.total - float(squares.sum())), np.array([run.rows]), np.array([whole.weight]))
    return run.finish(flat, estimate, _guarantee(run.delta, epsilon or DEFAULT_EPSILON, whole.accuracy)), whole, squares


def solve_sketches(run: Run, sketches: list[Sketch], b: list[float], rank: int) -> tuple[Flats, Sketch, Vector]:
    run.require_weight(sum(sketch.weight for sketch in sketches))
    stack, whole = combine(sketches, b)
    log.info("solving on %s sketch rows", f"{sum(len(rows) for rows, _ in stack):,}")
    basis, squares = principal_directions(stack, rank, run.rng)
    return Flats(whole.mean[None], basis[None]), whole, squares


def require_rank(run: Run, rank: int, param: str) -> None:
    if rank > run.width:
        raise InvalidInputError(f"`{param}={rank}` exceeds the {run.width} features. Give at most {run.width}.")


def _guarantee(delta: float, epsilon: float, accuracy: str) -> Guarantee:
    if accuracy == "exact":
        statement = f"cost <= {1 + delta:.4g} * optimum, up to rounding: the summaries are exact."
        return Guarantee("certified", statement, ratio_at_most=1 + delta)
    ratio = (1 + delta) * (1 + epsilon)
    bound = f"cost <= {ratio:.4g} * optimum, which is (1 + delta) * (1 + epsilon)"
    if accuracy == "proved":
        return Guarantee("certified", f"{bound}.", ratio_at_most=ratio)
    return Guarantee(
        "conditional", f"{bound}, if the randomised compression of the sparse rows found their top directions."
    )
