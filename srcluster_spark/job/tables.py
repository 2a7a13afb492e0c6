"""A model as a CSV file that a person can open. docs/formats.md describes the columns."""

import csv
import io
from collections.abc import Iterable

from srcluster_spark.ml.model import Learnt


def model_table(learnt: Learnt, features: list[str]) -> dict[str, bytes]:
    """The file's name and content."""
    arrays = {name: array.tolist() for name, array in learnt.arrays.items()}
    points, weights, names = arrays["point"], arrays["weight"], [inert(name) for name in features]
    if "share" in arrays:
        (shares,), (components,) = arrays["share"], arrays["basis"]
        rows = ([index, shares[index], *component] for index, component in enumerate(components))
        return {"components.csv": _csv(["component", "explained_variance", *names], rows)}
    if "basis" in arrays:
        vectors = (
            [cluster, weights[cluster], f"basis_{index - 1}" if index else "offset", *vector]
            for cluster, basis in enumerate(arrays["basis"])
            for index, vector in enumerate([points[cluster], *basis])
        )
        return {"subspaces.csv": _csv(["cluster", "weight", "vector", *names], vectors)}
    centers = ([cluster, weights[cluster], *point] for cluster, point in enumerate(points))
    return {"centers.csv": _csv(["cluster", "weight", *names], centers)}


def inert(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def _csv(header: list[str], rows: Iterable[list[object]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    return text.getvalue().encode()
