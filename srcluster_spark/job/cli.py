"""`srcluster`: the command line, and its exit statuses."""

import sys
import traceback
from collections.abc import Sequence

from srcluster_spark import __version__
from srcluster_spark.errors import (
    CancelledError,
    InvalidInputError,
    SparkUnavailableError,
    UnrecoverableError,
    WorkerError,
)
from srcluster_spark.job.console import say_on_stderr
from srcluster_spark.job.options import Parser, add_flags, as_flags, check_options
from srcluster_spark.job.session import spark_session
from srcluster_spark.planning.planner import plan

_COMMANDS = {
    "fit": "Fit a model to the rows of a file or table, and write it with a report.",
    "predict": "Apply a model to new rows, and write them with their prediction and distance.",
    "plan": "Show what each scheme and replication would survive, and recommend one. Needs no Spark.",
}
_STATUS = {InvalidInputError: 2, UnrecoverableError: 3, WorkerError: 1, CancelledError: 1, SparkUnavailableError: 1}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 when done, 2 for bad arguments or input, 3 when too few workers answered, and 1 for anything else."""
    parser = Parser(
        prog="srcluster", description="Clustering on Spark that finishes without its slow or dead executors."
    )
    parser.add_argument("--version", action="version", version=f"srcluster-spark {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command, about in _COMMANDS.items():
        add_flags(commands.add_parser(command, help=about, description=about, allow_abbrev=False), command)
    verbose = False
    try:
        options = check_options(parser.parse_args(arguments))
        if options.command == "plan":
            print(plan(**options.params))
            return 0
        verbose = options["spark-log"] not in (None, "off")
        with spark_session(
            options["master"], options["remote"], options["spark-log"], fits=options.command == "fit"
        ) as spark:
            # Imported late, since bad flags and --help need no PySpark.
            from srcluster_spark.job.fit import run_fit  # noqa: PLC0415
            from srcluster_spark.job.predict import run_predict  # noqa: PLC0415

            print((run_fit if options.command == "fit" else run_predict)(spark, options), flush=True)
    except tuple(_STATUS) as error:
        if verbose and (details := vars(error).get("details")):
            say_on_stderr(details)
        say_on_stderr("error: " + as_flags(str(error)).replace("\n", "\n       "))
        return _STATUS[type(error)]
    except KeyboardInterrupt:
        print("error: interrupted.", file=sys.stderr)
        return 1
    except Exception:  # noqa: BLE001
        say_on_stderr(traceback.format_exc())
        return 1
    return 0
