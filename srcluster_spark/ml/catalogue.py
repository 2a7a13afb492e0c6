"""The algorithms by name, for the job."""

from typing import Any

from srcluster_spark.engine.files import Location
from srcluster_spark.errors import InvalidInputError
from srcluster_spark.ml.estimator import ResilientEstimator
from srcluster_spark.ml.kmeans import KMeans
from srcluster_spark.ml.kmedian import KMedian
from srcluster_spark.ml.model import FittedModel
from srcluster_spark.ml.pca import PCA
from srcluster_spark.ml.persistence import model_folder, stored_class, stored_name
from srcluster_spark.ml.subspaces import SubspaceClustering

_ALL: list[Any] = [KMedian, KMeans, PCA, SubspaceClustering]
ESTIMATORS: dict[str, type[ResilientEstimator[Any]]] = {each._algorithm: each for each in _ALL}


def load_any_model(location: Location) -> FittedModel:
    """Only our own classes, whatever the metadata names."""
    found = stored_class(model_folder(location))
    for estimator in _ALL:
        if found == stored_name(estimator._model_class):
            model: FittedModel = estimator._model_class.read().session(location.spark).load(location.text)
            return model
    raise InvalidInputError(f"{location.text} holds a {found}, which is no model of srcluster-spark.")
