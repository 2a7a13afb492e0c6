"""The model over a sample of the rows, in two dimensions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srcluster_spark.arrays import Matrix, Points, WeightedPoints, dense
from srcluster_spark.fits.result import Fit
from srcluster_spark.job.page.charts import Axis, Chart, colour
from srcluster_spark.kernels.scatter import Rows, orthonormal, weighted_mean
from srcluster_spark.solvers.pca import with_fixed_signs
from srcluster_spark.solvers.shapes import Flats

_NUMBERED = 60  # more centers would hide the rows, and each other


@dataclass(frozen=True)
class _View:
    rows: Matrix  # (n, 2)
    centers: Matrix  # (k, 2)
    directions: Matrix  # (d, 2), how a step along each feature shows
    titles: list[str]
    remark: str = ""


def data_map(fit: Fit, sample: Points, features: list[str], sizes: list[str]) -> Chart:
    view, count = _view(fit, sample, features), len(fit.shape.points)
    axes = [_axis(view.titles[side], view.rows[:, side], view.centers[:, side]) for side in (0, 1)]

    def is_inside(points: Matrix) -> Any:
        shares = np.column_stack([axes[side].share(points[:, side]) for side in (0, 1)])
        return ((shares >= 0) & (shares <= 1)).all(axis=1)

    shown, marked = is_inside(view.rows), is_inside(view.centers)
    marker = "mean" if fit.spectrum else "point of each subspace" if isinstance(fit.shape, Flats) else "centers"
    caption = f"A sample of {len(shown):,} rows{', coloured by cluster' * (count > 1)}. Rings mark the {marker}."
    if not (shown.all() and marked.all()):
        caption += f" Too far out to show: {np.count_nonzero(~shown):,} rows, {np.count_nonzero(~marked):,} rings."
    chart = Chart("map", "The model and the data", f"{caption} {view.remark}".strip(), axes[0], axes[1], height=600)

    labels = fit.shape.nearest(sample)[0][shown]
    places = np.column_stack([chart.across(view.rows[shown, 0]), chart.down(view.rows[shown, 1])])
    for cluster in np.unique(labels):
        dots = "".join(f"M{x:g} {y:g}h0" for x, y in places[labels == cluster])
        chart.add("path", "rows", d=dots, stroke=colour(cluster))
    for cluster in np.flatnonzero(marked).tolist():
        x, y = view.centers[cluster]
        if isinstance(fit.shape, Flats) and count <= _NUMBERED:
            for direction in fit.shape.bases[cluster].T[:2] @ view.directions:
                reach = np.abs([direction[side] / (axes[side].high - axes[side].low) for side in (0, 1)]).max()
                ends = view.centers[cluster] + np.outer([-0.15, 0.15], direction / (reach or 1))
                chart.line("direction", *ends.T, stroke=colour(cluster))
        numbered = 1 < count <= _NUMBERED
        chart.dot("center", x, y, 10 if numbered else 5 if count == 1 else 3, sizes[cluster], stroke=colour(cluster))
        if numbered:
            chart.add("text", "number", text=str(cluster), x=chart.across(x), y=chart.down(y) + 4)
    return chart


def _view(fit: Fit, sample: Points, features: list[str]) -> _View:
    centers, scales = fit.shape.points, fit.source.row_format.scales
    if len(features) <= 2:
        directions = np.eye(len(features), 2) * (1 if scales is None else scales[:, None])
        view = _View(dense(sample) @ directions, centers @ directions, directions, [*features, "(spread at random)"])
        if len(features) == 1:
            view.rows[:, 1] = np.random.default_rng(0).uniform(-1, 1, len(view.rows))
        return view
    if fit.spectrum and isinstance(fit.shape, Flats) and fit.shape.bases.shape[2] > 1:
        mean, directions, titles = centers[0], fit.shape.bases[0, :, :2], ["component 0", "component 1"]
        remark = "The rows are projected on the first two components."
    else:
        data = WeightedPoints(sample, np.ones(sample.shape[0]))
        mean, titles = weighted_mean(data), ["direction of most spread", "direction of next most spread"]
        rows, directions = Rows.about(data, mean), np.random.default_rng(0).standard_normal((len(features), 2))
        for _ in range(20):
            directions = orthonormal(rows.transposed_times(rows.times(directions)))
        directions = with_fixed_signs(directions)
        remark = (
            f"The {len(features):,} features are projected on a plane, so clusters that overlap here may lie apart."
        )
    return _View(sample @ directions - mean @ directions, (centers - mean) @ directions, directions, titles, remark)


def _axis(title: str, rows: Matrix, centers: Matrix) -> Axis:
    """Without the few far points that would squeeze all others into a dot."""
    low, high = np.quantile(rows, [0.01, 0.99])
    values = np.concatenate([rows, centers])
    near = (values >= 2 * low - high) & (values <= 2 * high - low)
    return Axis.around(title, values[near] if high > low else values)
