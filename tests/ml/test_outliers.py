"""Costs and flags are computed here with SciPy."""

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.linalg import Vectors
from scipy.spatial.distance import cdist

from srcluster_spark import InvalidInputError, KMeans, KMedian, load_model
from srcluster_spark.errors import ResultWarning
from tests.data import blobs
from tests.spark.test_parquet import write


def spoilt(rows=20_000, share=0.01):
    points, centers = blobs(rows=rows, k=6, width=3, spread=20)
    return np.vstack([points, 300 * np.random.default_rng(1).standard_cauchy((int(share * rows), 3))]), centers


def saved(spark, folder, points, files=4, **columns):
    for index, rows in enumerate(np.array_split(np.arange(len(points)), files)):
        write(
            folder / f"{index}.parquet",
            features=list(points[rows]),
            **{key: each[rows] for key, each in columns.items()},
        )
    return spark.read.parquet(str(folder))


def trimmed_cost(points, centers, count, power):
    return (np.sort(cdist(points, centers).min(axis=1))[:-count] ** power).sum()


@pytest.mark.parametrize(("kind", "power", "asked"), [(KMeans, 2, 200), (KMedian, 1, 200 / 20_200)])
def test_far_rows_in_one_file_move_no_center_though_workers_are_lost(spark, tmp_path, kind, power, asked):
    points, planted = spoilt()
    frame = saved(spark, tmp_path / "in", points)
    model = kind(k=6, outliers=asked, summarySize=600, workers=8, dropWorkers=[3], outlierCol="far").fit(frame)
    cost = trimmed_cost(points, model.clusterCenters(), 200, power)
    assert cost < 1.02 * trimmed_cost(points, planted, 200, power)
    assert (model.summary.trainingCost, model.computeCost(frame)) == pytest.approx((cost, cost), rel=1e-9)
    model.save(str(tmp_path / "model"))
    flagged = (
        load_model(tmp_path / "model").setDistanceCol("distance").transform(frame).select("far", "distance").toPandas()
    )
    assert flagged.far.sum() == pytest.approx(200, rel=0.02)
    assert (flagged.far == (flagged.distance > model.outlierRadius)).all()


def test_outliers_that_stand_well_apart_take_one_pass(spark, tmp_path):
    points = np.vstack([blobs(rows=20_000)[0], np.random.default_rng(0).uniform(1e3, 1e4, (100, 2))])
    model = KMeans(k=4, outliers=100, summarySize=2000).fit(saved(spark, tmp_path, points))
    assert (cdist(points, model.clusterCenters()).min(axis=1) > model.outlierRadius).sum() == 100
    assert model.summary.numIter == 1


def test_a_radius_that_the_summaries_cannot_tell_is_measured(spark, tmp_path):
    points = blobs(rows=30_000, k=3, width=20)[0]
    model = KMeans(k=3, outliers=150, summarySize=200).fit(saved(spark, tmp_path, points))
    assert (cdist(points, model.clusterCenters()).min(axis=1) > model.outlierRadius).sum() == 150
    assert model.summary.numIter == 2


@pytest.mark.parametrize(
    ("asked", "center", "cost", "radius"), [(2, 1, 20, 1), (7 / 27, 1, 20, 1), (1, 100 / 22 + 20 / 22, None, None)]
)
def test_a_share_is_of_the_weight_and_a_number_is_of_rows(spark, asked, center, cost, radius):
    frame = spark.createDataFrame([(0.0, 10.0), (2.0, 10.0), (50.0, 2.0), (-900.0, 5.0)], "x double, w double")
    model = KMeans(k=1, featuresCols=["x"], weightCol="w", outliers=asked).fit(frame)
    assert model.clusterCenters()[0][0] == pytest.approx(center)
    assert cost is None or (model.summary.trainingCost, model.outlierRadius) == pytest.approx((cost, radius))


def test_outliers_set_no_scale(spark, tmp_path):
    points, _ = spoilt(rows=4000)
    model = KMeans(k=6, outliers=40, standardize=True).fit(saved(spark, tmp_path, points * [1, 1000, 1]))
    assert model.scales == pytest.approx(points[:4000].std(axis=0) * [1, 1000, 1], rel=0.02)


def test_wide_sparse_rows(spark):
    rows = [Vectors.sparse(3000, {row % 2: 10.0, 2 + row: 1.0}) for row in range(200)]
    frame = spark.createDataFrame([(each,) for each in [*rows, Vectors.sparse(3000, {2999: 1e6})]], ["features"])
    assert KMeans(k=2, outliers=1).fit(frame).summary.trainingCost == pytest.approx(198)


def test_without_the_setting_a_warning_names_it_and_the_model_has_no_radius(spark, tmp_path):
    frame = saved(spark, tmp_path, np.vstack([blobs(rows=2000)[0], [[1e5, 0], [0, -1e5]]]))
    with pytest.warns(ResultWarning, match="about 2 far rows took 2 of the 4 centers.*`outliers`"):
        model = KMeans(k=4).fit(frame)
    assert model.outlierRadius is None
    with pytest.raises(InvalidInputError, match="fitted with `outliers`"):
        model.setOutlierCol("far").transform(frame)
    with pytest.raises(InvalidInputError, match="leaves none of the 2,002 rows"):
        KMeans(k=4, outliers=2002).fit(frame)


def test_the_published_setting_of_shuttle(spark, shared_data, tmp_path):
    points = pd.read_parquet(shared_data / "real" / "shuttle.parquet").drop(columns="label").to_numpy(float)[:43_500]
    points = (points - points.mean(axis=0)) / points.std(axis=0)
    centers = KMeans(k=10, outliers=17).fit(saved(spark, tmp_path, points)).clusterCenters()
    assert trimmed_cost(points, centers, 17, 2) < 1.02 * 53_736
