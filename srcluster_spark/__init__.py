"""Clustering on Spark that finishes without its slow or dead executors."""

from importlib import import_module
from typing import TYPE_CHECKING

from srcluster_spark.errors import InvalidInputError, UnrecoverableError

if TYPE_CHECKING:
    from srcluster_spark.ml.kmeans import KMeans, KMeansModel
    from srcluster_spark.ml.kmedian import KMedian, KMedianModel
    from srcluster_spark.ml.pca import PCA, PCAModel
    from srcluster_spark.ml.subspaces import SubspaceClustering, SubspaceClusteringModel

__version__ = "0.1.0"
__all__ = [
    "PCA",
    "InvalidInputError",
    "KMeans",
    "KMeansModel",
    "KMedian",
    "KMedianModel",
    "PCAModel",
    "SubspaceClustering",
    "SubspaceClusteringModel",
    "UnrecoverableError",
]

_MODULE_OF = {"KMeans": "kmeans", "KMedian": "kmedian", "PCA": "pca", "SubspaceClustering": "subspaces"}


def __getattr__(name: str) -> type:
    # Every worker imports this package, and none of them should pay for pyspark.ml.
    module = _MODULE_OF.get(name.removesuffix("Model"))
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    public: type = getattr(import_module(f"{__name__}.ml.{module}"), name)
    return public


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
