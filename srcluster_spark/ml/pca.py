"""Principal component analysis, with the arguments of MLlib's."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Unpack

import numpy as np
from pyspark.ml.linalg import DenseMatrix, DenseVector
from pyspark.sql import DataFrame

from srcluster_spark.arrays import Vector
from srcluster_spark.errors import InvalidInputError
from srcluster_spark.fits.pca import fit_pca
from srcluster_spark.fits.result import Fit
from srcluster_spark.fits.run import Run
from srcluster_spark.ml.estimator import Locate, ResilientEstimator
from srcluster_spark.ml.model import FittedModel
from srcluster_spark.ml.params import FitArguments, FitParams, plain_param, setting_param
from srcluster_spark.solvers.projection import Projection
from srcluster_spark.solvers.shapes import Flats
from srcluster_spark.spark.applying import Output, in_jvm


class _PCAArguments(FitArguments, total=False):
    k: int
    inputCol: str | None
    inputCols: Sequence[str] | None
    outputCol: str | None
    distanceCol: str | None
    reconstructionCol: str | None
    whiten: bool
    affine: bool
    epsilon: float | None


class _PCAParams(FitParams):
    _renamed: ClassVar[dict[str, str]] = {"featuresCol": "inputCol", "featuresCols": "inputCols"}

    k = plain_param("k", "number of principal components")
    inputCol = setting_param("featuresCol", "inputCol")
    inputCols = setting_param("featuresCols", "inputCols")
    outputCol = plain_param("outputCol", "vector column that transform adds with each row's coordinates")
    distanceCol = plain_param("distanceCol", "column that transform adds, if set, with each row's residual distance")
    reconstructionCol = plain_param(
        "reconstructionCol", "vector column that transform adds, if set, with each row rebuilt"
    )
    whiten = plain_param("whiten", "scale each coordinate to unit variance", default=False)
    affine = setting_param("affine")
    epsilon = setting_param("epsilon")

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(outputCol=f"{self.uid}__output")


class PCAModel(FittedModel, _PCAParams):
    """Fitted by `PCA`. Its cost is the weighted sum of squared residual distances.

    Unlike MLlib's, it subtracts `mean` before it projects.
    """

    @property
    def pc(self) -> DenseMatrix:
        """d × k, the largest first. In each, the entry of the largest size is positive."""
        (components,) = self._learnt.arrays["basis"]
        return DenseMatrix(self.numFeatures, len(components), components.flatten())

    @property
    def explainedVariance(self) -> DenseVector:
        """Each component's share of the total variance."""
        return DenseVector(self._learnt.arrays["share"][0].copy())

    @property
    def mean(self) -> DenseVector:
        """In the input's units; zeros with `affine=False`."""
        return DenseVector(self._learnt.arrays["point"][0].copy())

    def project(self, value: Any) -> Vector:
        """The coordinates of one point, as `transform` gives them."""
        coordinates: Vector = self._projection()(self._learnt.scaled(self._one_row(value)))["coordinates"][0]
        return coordinates

    def reconstruct(self, coordinates: Any) -> Vector:
        """The point, in the input's units, that has these coordinates and no residual."""
        projection = self._projection()
        point: Vector = projection.rebuild(self._one_row(coordinates, len(projection.units)) * projection.units)[0]
        return point

    def _transform(self, dataset: DataFrame) -> DataFrame:
        projection, output = self._projection(), self.getOutputCol()
        if not (self.getDistanceCol() or self.getReconstructionCol()) and output and self._is_near_the_origin():
            arguments = dataset, self._row_format(), *projection.as_matrix_and_shift(), output
            projected = in_jvm(dataset, lambda jvm: jvm.project_in_jvm(*arguments))
            if projected is not None:
                return projected
        outputs = [
            Output("coordinates", "vector", output),
            Output("distance", "double", self.getDistanceCol()),
            Output("reconstruction", "vector", self.getReconstructionCol()),
        ]
        return self._with_columns(dataset, projection, outputs)

    def _is_near_the_origin(self) -> bool:
        """Then the mean can be taken off after the product, and twelve digits remain."""
        (mean,) = self._shape().points
        return bool(mean @ mean <= 1e8 * self._learnt.arrays["variance"].min())

    def _projection(self) -> Projection:
        flat, (variances,) = self._shape(), self._learnt.arrays["variance"]
        assert isinstance(flat, Flats)
        # A component with no variance but rounding has nothing to whiten.
        units = np.sqrt(np.where(self.getWhiten() & (variances > 1e-24 * variances.max()), variances, 1))
        return Projection(flat, units, self._learnt.scales, rebuilds=bool(self.getReconstructionCol()))


class PCA(ResilientEstimator[PCAModel], _PCAParams):
    """Principal components of dense or sparse rows of any width, without waiting for lost workers.

    It takes the place of `pyspark.ml.feature.PCA` by a change of import.

        model = PCA(k=10, inputCol="features", outputCol="coordinates").fit(df)
        model.transform(df)

    `explainParams()` describes the arguments.
    """

    _algorithm = "pca"
    _model_class = PCAModel

    def __init__(self, **params: Unpack[_PCAArguments]) -> None:
        super().__init__()
        self.setParams(**params)

    def _method(self, locate: Locate) -> Callable[[Run], Fit]:
        if self.getK() is None:
            raise InvalidInputError("PCA needs `k`, the number of components.")
        return fit_pca
