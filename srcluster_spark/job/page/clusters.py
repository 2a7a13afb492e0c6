"""The clusters' profiles, as the cells of the page's heat map and cards."""

from typing import Any

from srcluster_spark.job.profiles import rounded
from srcluster_spark.job.report import Report
from srcluster_spark.pictures.charts import colour

_MOST_CLUSTERS = 60
_MOST_FEATURES = 12
_ROW_FEATURES = 8
_FULL_COLOUR = 2.5  # standard deviations


def clusters(report: Report) -> dict[str, Any] | None:
    if not report["profiles"]:
        return None
    whole = report["feature_profiles"]
    apart = sorted(whole, key=lambda name: -whole[name]["separation"])[:_MOST_FEATURES]
    largest = sorted(report["profiles"], key=lambda each: -each["share"])[:_MOST_CLUSTERS]
    stored = "all" if len(report["profiles"]) == report["k"] else f"{len(report['profiles']):,}"
    remarks = [
        "Largest first"
        + f": {len(largest)} of {report['k']:,}, and report.json has {stored}" * (len(largest) < report["k"]),
        "The spread is the mean distance from the center, as the fit measures it",
        "The figures are estimates" * (report["profile_kind"] == "estimate"),
        "The figures are of rows scaled to length 1" * (report["settings"]["distance"] == "cosine"),
    ]
    return {
        "remark": ". ".join(filter(None, remarks)) + ".",
        "features": apart,
        "left_out": len(report["features"]) - len(apart),
        "overall": [rounded(whole[name]["mean"], whole[name]["deviation"]) for name in apart],
        "cards": [_card(each, apart, whole) for each in largest],
    }


def _card(profile: dict[str, Any], apart: list[str], whole: dict[str, Any]) -> dict[str, Any]:
    rows, spread, own = profile["typical_rows"], profile["spread"], profile["features"]
    facts = [
        "" if profile["rows"] is None else f"{profile['rows']:,} row{'s' * (profile['rows'] != 1)}",
        f"{100 * profile['share']:.3g} %",
        "" if spread is None else f"spread {rounded(spread, spread)}{' km' * (not whole)}",
    ]
    wanted = dict.fromkeys([*profile["set_apart_by"], *apart[:_ROW_FEATURES], *(rows[0] if rows else [])])
    return {
        "number": profile["cluster"],
        "colour": colour(profile["cluster"]),
        "facts": ", ".join(filter(None, facts)),
        "description": profile["description"],
        "cells": [_cell(own.get(name), whole[name]["deviation"]) for name in apart],
        "typical": {name: [f"{row[name]:.7g}" for row in rows] for name in [*wanted][:_ROW_FEATURES] if rows},
    }


def _cell(figures: dict[str, float] | None, unit: float) -> dict[str, str]:
    if figures is None:
        return {"text": "", "hint": "", "colour": "#fff"}
    shift = figures["shift"]
    return {
        "text": rounded(figures["mean"], unit),
        "hint": f"{shift:+.2f} standard deviations from the mean of all rows",
        "colour": f"hsl({20 if shift > 0 else 212} 85% {100 - 38 * min(1, abs(shift) / _FULL_COLOUR):.0f}%)",
    }
