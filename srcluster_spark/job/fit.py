"""`srcluster fit`: read, fit, cost, write."""

import json

from pyspark.sql import SparkSession

from srcluster_spark.engine.files import Location
from srcluster_spark.job.console import say_on_stderr, showing_progress
from srcluster_spark.job.options import FitOptions
from srcluster_spark.job.output import check_output
from srcluster_spark.job.reading import default_features, read_input
from srcluster_spark.job.report import build_report, centers_csv, closing_lines
from srcluster_spark.ml.center_fit import fit_centers, start_clock
from srcluster_spark.ml.kmeans import KMeans
from srcluster_spark.ml.kmedian import KMedian
from srcluster_spark.ml.persistence import stored_files


def run_fit(spark: SparkSession, options: FitOptions) -> str:
    """Returns the lines that end the run."""
    estimator = (KMeans if options["algorithm"] == "kmeans" else KMedian)(**options.params)
    clock = start_clock(estimator._settings())
    source, output = Location(spark, options["input"]), Location(spark, options["output"])
    check_output(output, source, overwrite=options["overwrite"])

    with showing_progress(), read_input(spark, options) as frame:
        columns = options["columns"] or default_features(frame, options["weight-column"])
        estimator.setFeaturesCols(columns)
        fit = fit_centers(frame, estimator._settings(), estimator._objective(), clock)
        evaluation = fit.estimate if options["estimate-cost"] else fit.evaluate(clock)
    if not evaluation.rows:  # the deadline left no time for that pass
        evaluation = fit.estimate

    report = build_report(options, columns, fit, evaluation, clock.now())
    files = {f"model/{name}": content for name, content in stored_files(estimator._model(fit), spark).items()}
    files["centers.csv"] = centers_csv(report["features"], fit.centers, evaluation.tally.weights)
    files["report.json"] = json.dumps(report, indent=2).encode() + b"\n"
    check_output(output, source, overwrite=options["overwrite"])  # another run may have finished meanwhile
    output.publish({**files, "_SUCCESS": b""})
    for warning in report["warnings"]:
        say_on_stderr(f"warning: {warning}")
    return closing_lines(report)
