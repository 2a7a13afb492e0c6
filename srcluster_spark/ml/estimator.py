"""What all estimators have in common."""

import warnings
from abc import abstractmethod
from typing import Any, ClassVar, Generic, Self, TypeVar

from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from srcluster_spark.engine.race import Clock
from srcluster_spark.errors import ResultWarning
from srcluster_spark.fits.result import Fit
from srcluster_spark.fits.run import start_clock
from srcluster_spark.ml.model import FittedModel, Learnt
from srcluster_spark.ml.persistence import Stored
from srcluster_spark.ml.summary import TrainingSummary
from srcluster_spark.settings import Settings

M = TypeVar("M", bound=FittedModel)


class ResilientEstimator(Estimator[M], Stored, Generic[M]):
    _algorithm: ClassVar[str]
    _model_class: type[M]

    def setParams(self, **params: Any) -> Self:
        """Takes the constructor's arguments."""
        return self._assign(params)

    @abstractmethod
    def _run(self, dataset: DataFrame, settings: Settings, clock: Clock) -> Fit: ...

    def _fit(self, dataset: DataFrame) -> M:
        settings = self._settings()
        settings.check_for(self._algorithm)
        fit = self._run(dataset, settings, start_clock(settings))
        for message in fit.warnings:
            warnings.warn(message, ResultWarning, stacklevel=3)
        model = self._model(fit)
        model._summary = TrainingSummary(fit, model.copy(), dataset)
        return model

    def _model(self, fit: Fit) -> M:
        # As in MLlib, a model has its estimator's uid, so that the estimator's Params can steer its transform.
        return self._copyValues(self._model_class(Learnt.of(fit))._resetUid(self.uid))
