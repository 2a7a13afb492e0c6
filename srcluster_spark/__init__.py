"""Clustering on Spark that finishes without its slow or dead executors."""

from importlib import import_module
from typing import TYPE_CHECKING

from srcluster_spark.errors import InvalidInputError, UnrecoverableError

if TYPE_CHECKING:
    from srcluster_spark.ml.kmeans import KMeans, KMeansModel
    from srcluster_spark.ml.kmedian import KMedian, KMedianModel

__version__ = "0.1.0"
__all__ = ["InvalidInputError", "KMeans", "KMeansModel", "KMedian", "KMedianModel", "UnrecoverableError"]

_MODULE_OF = {"KMeans": "kmeans", "KMeansModel": "kmeans", "KMedian": "kmedian", "KMedianModel": "kmedian"}


def __getattr__(name: str) -> type:
    # Every worker imports this package, and none of them should pay for pyspark.ml.
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    public: type = getattr(import_module(f"{__name__}.ml.{_MODULE_OF[name]}"), name)
    return public


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
