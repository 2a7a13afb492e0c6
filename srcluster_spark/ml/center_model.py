"""What the k-median and k-means models have in common, which is all but the objective."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
from pyspark.ml import Model
from pyspark.sql import DataFrame

from srcluster_spark.arrays import Matrix, Vector
from srcluster_spark.engine.decoding import LARGEST_VALUE, RowFormat
from srcluster_spark.engine.jvm import require_classic
from srcluster_spark.engine.race import Clock
from srcluster_spark.engine.scoring import add_labels
from srcluster_spark.engine.source import Source
from srcluster_spark.errors import InvalidInputError
from srcluster_spark.ml.center_fit import choose_objective, evaluate, row_format
from srcluster_spark.ml.params import ClusteringParams
from srcluster_spark.ml.persistence import Stored
from srcluster_spark.ml.summary import TrainingSummary
from srcluster_spark.solvers.objectives import Objective
from srcluster_spark.summaries.cost import Cost


class CenterModel(Model, ClusteringParams, Stored):
    _euclidean: ClassVar[Objective]

    def __init__(self, _centers: Matrix, _widths: tuple[int, ...]) -> None:
        """Models come from `fit` or `load`."""
        super().__init__()
        self._centers = _centers
        self._widths = _widths
        self._summary: TrainingSummary | None = None

    def clusterCenters(self) -> list[Vector]:
        """One array of length d per cluster."""
        return list(self._centers.copy())

    @property
    def numFeatures(self) -> int:
        return int(self._centers.shape[1])

    @property
    def hasSummary(self) -> bool:
        return self._summary is not None

    @property
    def summary(self) -> TrainingSummary:
        if self._summary is None:
            raise RuntimeError("a loaded model has no training summary. Use computeCost, or the job's report.json.")
        return self._summary

    def predict(self, value: Any) -> int:
        """The cluster of one point: a list, an array or a Spark vector."""
        try:
            point = np.asarray(value.toArray() if hasattr(value, "toArray") else value, dtype=float)
        except (TypeError, ValueError):
            raise InvalidInputError(f"predict takes one point, as numbers, not {value!r:.60}.") from None
        if point.shape != (self.numFeatures,):
            raise InvalidInputError(f"predict takes one point of length {self.numFeatures}, not shape {point.shape}.")
        if not (np.abs(point) < LARGEST_VALUE).all():
            raise InvalidInputError("the point holds a null, NaN, infinity or too large a value, so it has no cluster.")
        objective = self._objective()
        if objective is Objective.COSINE:
            if not point.any():
                raise InvalidInputError("the point is all zeros, which has no cosine distance.")
            point = point / np.linalg.norm(point)
        return int(objective.label(point[None], self._centers)[0][0])

    def computeCost(self, dataset: DataFrame) -> float:
        """The exact cost of these rows, weighted by `weightCol` where that is set."""
        wanted = self._row_format()
        cost = Cost(self._centers, self._objective())
        return evaluate(Source(dataset, wanted), cost, wanted.widths or (), Clock()).tally.cost

    def __repr__(self) -> str:
        return f"{type(self).__name__}: uid={self.uid}, k={len(self._centers)}, numFeatures={self.numFeatures}"

    def _transform(self, dataset: DataFrame) -> DataFrame:
        require_classic(dataset)
        labeller = partial(self._objective().label, centers=self._centers)
        unweighted = replace(self._row_format(), weight=None)
        return add_labels(dataset, unweighted, labeller, self.getPredictionCol(), self.getDistanceCol())

    def _objective(self) -> Objective:
        return choose_objective(self._euclidean, self._settings())

    def _row_format(self) -> RowFormat:
        """The columns may have been changed since the fit, say from two numbers to one vector."""
        wanted = row_format(self._settings())
        for widths in (self._widths, (self.numFeatures,), (1,) * self.numFeatures):
            if len(widths) == len(wanted.features):
                return replace(wanted, widths=widths)
        raise InvalidInputError(
            f"the model has {self.numFeatures} features, which {len(wanted.features)} columns cannot give. "
            "Set `featuresCols` as for the fit."
        )

    def _state(self) -> tuple[dict[str, Any], pa.Table]:
        count, width = self._centers.shape
        centers = pa.ListArray.from_arrays(np.arange(count + 1, dtype=np.int32) * width, self._centers.ravel())
        table = pa.table({"cluster": np.arange(count, dtype=np.int32), "center": centers})
        return {"featureWidths": list(self._widths)}, table

    @classmethod
    def _from_state(cls, metadata: dict[str, Any], data: pa.Table | None) -> Self:
        widths = tuple(metadata["featureWidths"])
        table: Any = data
        return cls(np.array(table["center"].combine_chunks().flatten()).reshape(len(table), sum(widths)), widths)
