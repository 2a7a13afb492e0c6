"""MLlib's own models, from given numbers. Its public API makes them only by a fit."""

from typing import Any

from pyspark import SparkContext
from pyspark.ml import common as ml_common
from pyspark.ml import linalg
from pyspark.ml.clustering import KMeansModel
from pyspark.ml.feature import PCAModel
from pyspark.mllib import common as mllib_common
from pyspark.mllib import linalg as mllib_linalg

from srcluster_spark.arrays import Matrix, Vector


def java_kmeans(uid: str, centers: Matrix, distance: str = "euclidean") -> Any:
    context: Any = SparkContext._active_spark_context
    spark = context._jvm.org.apache.spark
    inner = spark.mllib.clustering.KMeansModel(
        mllib_common._py2java(context, [*map(mllib_linalg.DenseVector, centers)])
    )
    if distance != "euclidean":
        inner = spark.mllib.clustering.KMeansModel(inner.clusterCenters(), distance, 0.0, -1)
    return spark.ml.clustering.KMeansModel(uid, inner)


def java_pca(uid: str, components: Matrix, shares: Vector) -> Any:
    """`components` is (d, k)."""
    context: Any = SparkContext._active_spark_context
    given = linalg.DenseMatrix(len(components), len(shares), components.ravel("F")), linalg.DenseVector(shares)
    model = context._jvm.org.apache.spark.ml.feature.PCAModel(
        uid, *(ml_common._py2java(context, each) for each in given)
    )
    model.set(model.k(), len(shares))
    return model


def kmeans_model(uid: str, centers: Matrix, distance: str, features: str, prediction: str) -> KMeansModel:
    java = java_kmeans(uid, centers, distance).setFeaturesCol(features).setPredictionCol(prediction)
    java.set(java.distanceMeasure(), distance)
    if len(centers) > 1:  # MLlib has no k of 1
        java.set(java.k(), len(centers))
    model = KMeansModel(java)
    model._transfer_params_from_java()
    return model


def pca_model(uid: str, components: Matrix, shares: Vector, features: str, output: str) -> PCAModel:
    model = PCAModel(java_pca(uid, components, shares).setInputCol(features).setOutputCol(output))
    model._transfer_params_from_java()
    return model
