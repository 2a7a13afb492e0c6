"""What the models that label rows have in common, and what the two that have centers add."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from pyspark.sql import DataFrame

from srcluster_spark.arrays import Vector
from srcluster_spark.errors import InvalidInputError, listed
from srcluster_spark.fits.centers import fit_centers, fit_k_range
from srcluster_spark.fits.result import Fit
from srcluster_spark.fits.run import Run
from srcluster_spark.ml.estimator import Locate, ResilientEstimator
from srcluster_spark.ml.model import FittedModel
from srcluster_spark.ml.params import CenterParams, ClusteringParams
from srcluster_spark.ml.persistence import load_from
from srcluster_spark.settings import Settings
from srcluster_spark.solvers.objectives import Objective
from srcluster_spark.solvers.shapes import Centers, label
from srcluster_spark.spark.applying import Output, in_jvm


class ClusterModel(FittedModel, ClusteringParams):
    def predict(self, value: Any) -> int:
        """The cluster of one point: a list, an array or a Spark vector."""
        point, shape = self._learnt.scaled(self._one_row(value)), self._shape()
        if shape.objective is Objective.COSINE:
            if not point.any():
                raise InvalidInputError("the point is all zeros, which has no cosine distance.")
            point = point / np.linalg.norm(point)
        return int(shape.nearest(point)[0][0])

    def _transform(self, dataset: DataFrame) -> DataFrame:
        outputs = [Output("label", "int", self.getPredictionCol()), Output("distance", "double", self.getDistanceCol())]
        return self._with_columns(dataset, partial(label, self._shape()), outputs)


class CenterModel(ClusterModel, CenterParams):
    _euclidean: ClassVar[Objective]

    def clusterCenters(self) -> list[Vector]:
        """One array of length d per cluster, in the input's units."""
        return list(self._learnt.arrays["point"].copy())

    def _transform(self, dataset: DataFrame) -> DataFrame:
        labelled = None
        if self.getPredictionCol() and not self.getDistanceCol():
            arguments = dataset, self._row_format(), self._shape().points, self.getPredictionCol()
            labelled = in_jvm(dataset, lambda jvm: jvm.label_in_jvm(*arguments))
        return super()._transform(dataset) if labelled is None else labelled

    def _shape(self) -> Centers:
        return Centers(self._learnt.scaled(self._learnt.arrays["point"]), _objective(self._euclidean, self._settings()))


M = TypeVar("M", bound=CenterModel)


class CenterEstimator(ResilientEstimator[M], CenterParams, Generic[M]):
    def _method(self, locate: Locate) -> Callable[[Run], Fit]:
        settings, earlier = self._settings(), None
        objective = _objective(self._model_class._euclidean, settings)
        if settings.k_range:
            return partial(fit_k_range, objective=objective, pick=settings.k if self.isSet("k") else None)
        if settings.initial_model:
            model = load_from(locate(settings.initial_model), self._model_class)
            _require_comparable(model, settings)
            earlier = np.array(model.clusterCenters())
        return partial(fit_centers, objective=objective, earlier=earlier)


def _objective(euclidean: Objective, settings: Settings) -> Objective:
    return Objective.COSINE if settings.distance_measure == "cosine" else euclidean


def _require_comparable(model: CenterModel, settings: Settings) -> None:
    count, columns = len(model.clusterCenters()), model._settings().columns
    if count > settings.k:
        raise InvalidInputError(
            f"`initialModel` has {count} clusters, so `k={settings.k}` cannot keep their numbers.\n"
            f"Give `k={count}` or more, or start afresh."
        )
    # One vector column may stand for several numbers; the lengths are checked once the rows are seen.
    if min(len(columns), len(settings.columns)) > 1 and [*map(str.lower, columns)] != [
        *map(str.lower, settings.columns)
    ]:
        raise InvalidInputError(
            f"`initialModel` was fitted to the columns {listed(columns)}, not {listed(settings.columns)}.\n"
            "Give those as `featuresCols`, in that order, or start afresh."
        )
