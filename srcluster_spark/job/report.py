"""report.json, centers.csv, and the few lines that end a run. docs/formats.md describes the files."""

import csv
import io
from dataclasses import asdict
from typing import Any

from srcluster_spark import __version__
from srcluster_spark.arrays import Matrix, Vector
from srcluster_spark.engine.outcome import Recovery, describe_coverage
from srcluster_spark.errors import listed
from srcluster_spark.job.options import FitOptions, as_flags
from srcluster_spark.ml.center_fit import CenterFit, Evaluation

FORMAT_VERSION = 1
Report = dict[str, Any]


def feature_names(columns: list[str], widths: tuple[int, ...]) -> list[str]:
    """A vector column v gives v_0, v_1, ..."""
    pairs = zip(columns, widths, strict=True)
    return [f"{name}_{index}" if width > 1 else name for name, width in pairs for index in range(width)]


def build_report(
    options: FitOptions, columns: list[str], fit: CenterFit, evaluation: Evaluation, seconds: float
) -> Report:
    warnings = [as_flags(message) for message in fit.warnings]
    if evaluation.kind == "partial":
        warnings.append(f"the cost is partial: it is over the {evaluation.rows:,} rows read within the deadline.")
    elif evaluation.kind == "estimate" and not options["estimate-cost"]:
        warnings.append("the cost is an estimate from the summaries: the deadline left no time to compute it.")
    return {
        "format_version": FORMAT_VERSION,
        "srcluster_version": __version__,
        "algorithm": options["algorithm"],
        "k": len(fit.centers),
        "rows": evaluation.rows,
        "rows_skipped": evaluation.skipped,
        "columns": columns,
        "features": feature_names(columns, fit.widths),
        "cost": evaluation.tally.cost,
        "cost_kind": evaluation.kind,
        "cost_measure": fit.objective.value,
        "cluster_sizes": None if evaluation.kind == "estimate" else evaluation.tally.sizes.tolist(),
        "partial": fit.recovery.coverage < 1,
        "guarantee": asdict(fit.guarantee),
        "warnings": warnings,
        "seconds": round(seconds, 3),
        "settings": options.values | {"columns": columns, "workers": len(fit.recovery.weights)},
        "recovery": asdict(fit.recovery) | {"work": _work(fit.recovery)},
    }


def centers_csv(features: list[str], centers: Matrix, weights: Vector) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["cluster", "weight", *map(_inert, features)])
    writer.writerows([cluster, float(weights[cluster]), *center] for cluster, center in enumerate(centers.tolist()))
    return text.getvalue().encode()


def closing_lines(report: Report) -> str:
    recovery, features = report["recovery"], report["features"]
    answered = f"{len(recovery['answered'])} of {len(recovery['weights'])} ({listed(recovery['answered'])})"
    others = [f"; {word} {listed(recovery[word])}" for word in ("dropped", "cancelled") if recovery[word]]
    coverage = describe_coverage(recovery["coverage"], estimated=recovery["coverage_estimated"])
    verdict = "PARTIAL" if report["partial"] else "within delta" if recovery["delta"] else "exact"
    lines = {
        "rows": f"{report['rows']:,}" + (f" ({report['rows_skipped']:,} skipped)" if report["rows_skipped"] else ""),
        "columns": listed(report["columns"], most=16)
        + f" ({len(features):,} features)" * (features != report["columns"]),
        "cost": f"{report['cost']:.8g} ({report['cost_measure']}, {report['cost_kind']})",
        "answered": answered + "".join(others),
        "recovery": f"{verdict}: delta {recovery['delta']:.3g}, coverage {coverage}, placement {recovery['placement']}",
        "output": report["settings"]["output"],
    }
    title = f"{report['algorithm']}, k = {report['k']}, done in {report['seconds']:.1f} s"
    return "\n".join([title, *(f"  {name:9} {value}" for name, value in lines.items())])


def _work(recovery: Recovery) -> dict[str, float]:
    """Slot-seconds: those that gave the answers, and those spent on attempts that lost to another."""
    seconds = {"answered": 0.0, "cancelled": 0.0}
    for attempt in recovery.attempts:
        seconds[attempt.outcome] += 0 if attempt.started is None else attempt.ended - attempt.started
    return {
        "copies": sum(attempt.copy > 0 for attempt in recovery.attempts),
        "useful_seconds": round(seconds["answered"], 3),
        "redundant_seconds": round(seconds["cancelled"], 3),
    }


def _inert(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name
