"""What the k-median and k-means estimators have in common."""

import warnings
from typing import Any, Generic, Self, TypeVar

from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from srcluster_spark.errors import ResultWarning
from srcluster_spark.ml.center_fit import CenterFit, choose_objective, fit_centers, start_clock
from srcluster_spark.ml.center_model import CenterModel
from srcluster_spark.ml.params import ClusteringParams
from srcluster_spark.ml.persistence import Stored
from srcluster_spark.ml.summary import TrainingSummary
from srcluster_spark.solvers.objectives import Objective

M = TypeVar("M", bound=CenterModel)


class CenterEstimator(Estimator[M], ClusteringParams, Stored, Generic[M]):
    _model_class: type[M]

    def setParams(self, **params: Any) -> Self:
        """Takes the constructor's arguments."""
        return self._assign(params)

    def _objective(self) -> Objective:
        return choose_objective(self._model_class._euclidean, self._settings())

    def _fit(self, dataset: DataFrame) -> M:
        settings = self._settings()
        fit = fit_centers(dataset, settings, self._objective(), start_clock(settings))
        for message in fit.warnings:
            warnings.warn(message, ResultWarning, stacklevel=3)
        model = self._model(fit)
        model._summary = TrainingSummary(fit, model.copy(), dataset)
        return model

    def _model(self, fit: CenterFit) -> M:
        # As in MLlib, a model has its estimator's uid, so that the estimator's Params can steer its transform.
        return self._copyValues(self._model_class(fit.centers, fit.widths)._resetUid(self.uid))
