"""Turns what went wrong inside Spark into one short error."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from srcluster_spark.errors import InvalidInputError, WorkerError

_UNREADABLE = re.compile(
    r"FAILED_READ_FILE|CANNOT_READ_FILE|not a Parquet file|FileNotFoundException|CSV header does not conform"
    r"|Parquet column cannot be converted|Encountered error while reading file"
    r"|parseLibSVM|LibSVMFileFormat|Malformed ORC"
)
_EXCEPTION_LINE = re.compile(r"^(?:Caused by: )?(?:[\w$]+\.)*(\w*(?:Error|Exception): .*)$", re.MULTILINE)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Spark's own account, with its stack traces, stays on the error as `details`."""
    try:
        yield
    except Py4JJavaError as error:
        raise explain(str(error)) from None
    except PySparkException as error:
        raise explain(f"{type(error).__name__}: {error}\n{_java_trace(error)}") from None


def explain(account: str) -> Exception:
    """The error for a stack trace from Java or Python."""
    error = _classify(account)
    vars(error)["details"] = account
    return error


def _classify(account: str) -> Exception:
    if missing := re.search(r"ModuleNotFoundError: No module named '(\w+)", account):
        fix = "with --py-files" if missing[1] == "srcluster_spark" else "in an environment with --archives"
        return WorkerError(
            f'an executor\'s Python cannot import "{missing[1]}".\n'
            f"Install it there, point PYSPARK_PYTHON to a Python that has it, or ship it {fix}\n"
            "(scripts/package builds both; see docs/cluster.md)."
        )
    if refusal := re.search(r"errors\.InvalidInputError: (.+(?:\n(?:Use|All|Scale|Weights) .+)?)", account):
        return InvalidInputError(refusal[1])  # from a UDF, which cannot return it as a value
    if "spark.driver.maxResultSize" in account:
        return InvalidInputError(
            "a worker's summary is larger than spark.driver.maxResultSize.\nLower `summarySize`, or raise that limit."
        )
    causes = [line.strip()[:400] for line in _EXCEPTION_LINE.findall(account)] or [account.strip()[:400]]
    if _UNREADABLE.search(account):
        file = re.search(r"(?:reading file|CSV file:) (\S+?)\.?\s", account)
        return InvalidInputError(
            f"cannot read {file[1] if file else 'the input'}: {causes[-1]}\n"
            "Every file must be whole, and have the same format and columns."
        )
    return WorkerError(f"a worker failed: {causes[-1]}")


def _java_trace(error: PySparkException) -> str:
    return str(getattr(error, "_stackTrace", None) or getattr(error, "stackTrace", None) or "")
