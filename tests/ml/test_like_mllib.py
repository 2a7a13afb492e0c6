"""The same tests on MLlib's classes and on ours."""

import numpy as np
import pytest
from pyspark.ml import clustering
from pyspark.ml.evaluation import ClusteringEvaluator
from pyspark.ml.linalg import Vectors
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

import srcluster_spark
from srcluster_spark.ml.params import ClusteringArguments
from tests.data import blobs, sorted_centers

either_kmeans = pytest.mark.parametrize("kmeans", [clustering.KMeans, srcluster_spark.KMeans], ids=["mllib", "ours"])


@either_kmeans
def test_fit_summary_and_transform(spark, kmeans):
    rows = [(Vectors.dense(0, 0), 3.0), (Vectors.dense(4, 0), 1.0), (Vectors.sparse(2, {1: 90}), 1.0)]
    frame = spark.createDataFrame(rows, ["v", "w"])
    estimator = kmeans(k=2, featuresCol="v", seed=-3, maxIter=5, tol=1e-3, initMode="k-means||", initSteps=2)
    model = estimator.setWeightCol("w").setSolver("auto").setMaxBlockSizeInMB(0.0).fit(frame)
    summary = model.summary
    assert sorted_centers(model) == [[0, 90], [1, 0]]
    assert (summary.trainingCost, sorted(summary.clusterSizes), summary.k) == (12, [1, 2], 2)
    assert (summary.featuresCol, summary.predictionCol, summary.cluster.columns) == ("v", "prediction", ["prediction"])
    assert summary.predictions.dtypes[-1] == ("prediction", "int")
    assert (model.hasSummary, model.uid, model.getMaxIter(), model.getK()) == (True, estimator.uid, 5, 2)
    labelled = model.transform(frame, {estimator.predictionCol: "p"}).collect()
    assert [row.p for row in labelled] == [model.predict(row.v) for row in labelled]


@either_kmeans
def test_cosine_distance_ignores_length(spark, kmeans):
    rows = [(Vectors.dense(values),) for values in ([3, 4], [40, 30], [-5, 0], [-0.1, 0])]
    model = kmeans(k=2, distanceMeasure="cosine", seed=1).fit(spark.createDataFrame(rows, ["features"]))
    assert np.array(sorted_centers(model)) == pytest.approx(np.array([[-1, 0], [0.5**0.5, 0.5**0.5]]))
    assert model.summary.trainingCost == pytest.approx(2 * (1 - 1.4 * 0.5**0.5))


@pytest.mark.usefixtures("spark")
def test_every_param_accessor_and_default_of_mllibs_kmeans_is_ours_too():
    theirs, ours = clustering.KMeans(), srcluster_spark.KMeans()
    assert {name for name in dir(theirs) if not name.startswith("_")} <= set(dir(ours))
    for param in theirs.params:
        if theirs.hasDefault(param) and param.name != "seed":
            assert ours.getOrDefault(param.name) == theirs.getOrDefault(param)


def test_an_editor_sees_every_param_and_explain_params_shows_it():
    estimator = srcluster_spark.KMedian()
    assert set(ClusteringArguments.__annotations__) == {param.name for param in estimator.params}
    assert "replication: copies of a row" in estimator.explainParams()
    with pytest.raises(TypeError, match="replicaton"):
        srcluster_spark.KMedian(replicaton=3)


def test_cross_validation_picks_the_planted_k(spark):
    frame = spark.createDataFrame([(Vectors.dense(point),) for point in blobs(rows=120, k=3)[0]], ["features"])
    estimator = srcluster_spark.KMedian()
    grid = ParamGridBuilder().addGrid(estimator.k, [3, 6]).build()
    validator = CrossValidator(estimator=estimator, estimatorParamMaps=grid, evaluator=ClusteringEvaluator(), numFolds=2, parallelism=2)
    assert validator.fit(frame).bestModel.getK() == 3
