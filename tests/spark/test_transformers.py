import numpy as np
import pytest
from pyspark.ml.linalg import Vectors, VectorUDT
from pyspark.sql.types import StructType
from scipy.spatial.distance import cdist
from sklearn import decomposition

from srcluster_spark import PCA, KMedian


def vectors(spark, rows):
    return spark.createDataFrame([(each,) for each in rows], StructType().add("features", VectorUDT()))


def fitted(spark, estimator):
    return estimator.fit(vectors(spark, map(Vectors.dense, np.random.default_rng(0).normal(size=(9, 3)))))


def test_dense_and_sparse_vectors_get_the_nearest_center_without_python(spark):
    model = fitted(spark, KMedian(k=9))
    rows = [*map(Vectors.dense, np.random.default_rng(1).normal(size=(300, 3))), Vectors.sparse(3, {})]
    labelled = model.transform(vectors(spark, [*rows, Vectors.sparse(3, {1: -2.0})]))
    assert "EvalPython" not in labelled._jdf.queryExecution().executedPlan().toString()
    assert labelled.dtypes == [("features", "vector"), ("prediction", "int")]
    points, labels = zip(*((row.features.toArray(), row.prediction) for row in labelled.collect()), strict=True)
    assert list(labels) == cdist(points, model.clusterCenters()).argmin(axis=1).tolist()


@pytest.mark.parametrize(("offset", "in_python"), [(3, False), (1e9, True)])
def test_scaled_and_whitened_coordinates_keep_their_digits_wherever_the_rows_lie(spark, offset, in_python):
    rng = np.random.default_rng(2)
    points = rng.normal(size=(40, 4)) @ rng.normal(size=(4, 4)) * [1, 10, 100, 1] + offset
    frame = vectors(spark, [Vectors.sparse(4, range(4), points[0]), *map(Vectors.dense, points[1:])])
    projected = PCA(k=2, outputCol="out", standardize=True, whiten=True).fit(frame).transform(frame)
    assert ("EvalPython" in projected._jdf.queryExecution().executedPlan().toString()) == in_python
    assert projected.dtypes == [("features", "vector"), ("out", "vector")]
    found, near = np.array([row.out for row in projected.collect()]), points - offset
    expected = decomposition.PCA(2, whiten=True).fit_transform(near / near.std(axis=0))
    np.testing.assert_allclose(found * np.sign(found[0] * expected[0]), expected, atol=1e-5 if in_python else 1e-11)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (None, "is null"),
        (Vectors.dense(0, float("nan"), 1), "holds NaN"),
        (Vectors.sparse(3, {0: -float("inf")}), "infinity"),
        (Vectors.sparse(4, {0: 1.0}), "length 4 where length 3"),
    ],
)
def test_an_invalid_vector_is_refused_by_name(spark, row, words):
    for estimator in (KMedian(k=9), PCA(k=2)):
        labelled = fitted(spark, estimator).transform(vectors(spark, [Vectors.dense(1, 2, 3), row]))
        with pytest.raises(Exception, match=f'column "features" .*{words}'):
            labelled.collect()
