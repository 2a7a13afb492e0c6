"""Decides whether the job may write to its output folder."""

import json

from srcluster_spark.engine.files import Location
from srcluster_spark.errors import InvalidInputError, listed
from srcluster_spark.job.reading import matches

_OUR_FILES = {"model", "centers.csv", "report.json", "_SUCCESS"}


def check_output(output: Location, source: Location, *, overwrite: bool) -> None:
    """Only a missing or empty folder will do, or with `overwrite` an earlier result that holds nothing else."""
    for status in matches(source):
        read = source.at(status.getPath())
        if output.contains(read) or read.contains(output):
            raise InvalidInputError(
                f"the output {output.text} and the input {source.text} lie one within the other.\n"
                "Choose another --output."
            )
    names = [name for name in output.names() if not name.endswith(".crc")] if output.exists() else []
    if not names:
        return
    if not _is_result(output):
        raise InvalidInputError(
            f"{output.text} already exists and is not a result of this job, so not even --overwrite replaces it.\n"
            "Choose another --output."
        )
    if not overwrite:
        raise InvalidInputError(
            f"{output.text} already exists. Pass --overwrite to replace it, or choose another --output."
        )
    if foreign := [name for name in names if name not in _OUR_FILES and name != ".DS_Store"]:
        raise InvalidInputError(
            f"--overwrite would delete {listed(foreign)} in {output.text}, which this job did not write.\n"
            "Move that away, or choose another --output."
        )


def _is_result(folder: Location) -> bool:
    try:
        return "srcluster_version" in json.loads((folder / "report.json").read())
    except (ValueError, TypeError):  # InvalidInputError, for a file that is missing, is a ValueError too
        return False
