import json
from pathlib import Path

import numpy as np
import pytest

import srcluster_spark
from srcluster_spark import InvalidInputError, KMeans, KMeansModel, KMedian, KMedianModel
from tests.conftest import on_both
from tests.data import blobs, center_bytes, frame_of

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def model(spark):
    return KMedian(k=4, distanceCol="d", assignment=[[1, 0], [0, 1]]).fit(frame_of(spark, blobs(rows=40)[0]))


@on_both
def test_a_model_comes_back_whole(spark, model, tmp_path):
    model.save(str(tmp_path / "m"))
    loaded = KMedianModel.load(str(tmp_path / "m"))
    assert (center_bytes(loaded), loaded.uid, loaded.hasSummary) == (center_bytes(model), model.uid, False)
    assert loaded.extractParamMap() == model.extractParamMap()
    assert spark.read.json(str(tmp_path / "m" / "metadata")).first()["class"] == "srcluster_spark.KMedianModel"
    assert spark.read.parquet(str(tmp_path / "m" / "data")).first().point == model.clusterCenters()[0].tolist()


@pytest.mark.usefixtures("spark")
def test_an_estimator_comes_back_whole(tmp_path):
    KMeans(k=7, maxIter=np.int64(3), dropWorkers=(1, 2)).save(str(tmp_path / "e"))
    loaded = KMeans.load(str(tmp_path / "e"))
    assert (loaded.getK(), loaded.getMaxIter(), loaded.getDropWorkers()) == (7, 3, [1, 2])


@on_both
def test_only_overwrite_replaces_a_model(model, tmp_path):
    path = str(tmp_path / "m")
    model.save(path)
    with pytest.raises(InvalidInputError, match="already exists"):
        model.save(path)
    model.setPredictionCol("p").write().overwrite().save(path)
    assert KMedianModel.load(path).getPredictionCol() == "p"
    assert [entry.name for entry in tmp_path.iterdir()] == ["m"]


def test_what_cannot_be_loaded_says_why(model, tmp_path):
    path = tmp_path / "m"
    with pytest.raises(InvalidInputError, match="holds no"):
        KMedianModel.load(str(path))
    model.save(str(path))
    with pytest.raises(InvalidInputError, match=r"holds a srcluster_spark\.KMedianModel"):
        KMeansModel.load(str(path))
    (path / "data" / "part-00000.parquet").write_bytes(b"PAR1")
    with pytest.raises(InvalidInputError, match="damaged"):
        KMedianModel.load(str(path))
    metadata = path / "metadata" / "part-00000"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"formatVersion": 99}))
    with pytest.raises(InvalidInputError, match=r"format version 99.*Upgrade"):
        KMedianModel.load(str(path))


@pytest.mark.parametrize(
    ("name", "cost"), [("KMedianModel", 4), ("KMeansModel", 4), ("PCAModel", 4), ("SubspaceClusteringModel", 0)]
)
def test_models_stored_in_format_1_still_open(spark, name, cost):
    loaded = getattr(srcluster_spark, name).load(str(STORED / "v1" / name))
    corners = spark.createDataFrame([(0, 0), (0, 2), (10, 0), (10, 2)], ["x", "y"])  # what they were fitted to
    assert loaded.computeCost(corners) == pytest.approx(cost, abs=1e-9)
    assert loaded.getReplication() == 3


def test_a_balanced_model_stored_in_format_2_still_opens():
    loaded = srcluster_spark.load_model(STORED / "v2" / "KMeansModel")  # fitted to 0, 1, …, 8 and 100
    assert np.ravel(loaded.clusterCenters()).tolist() == pytest.approx([2, 25.2])
    assert (
        loaded.predict(np.array([[*range(9), 100]]).T).tolist() == [0] * 5 + [1] * 5
    )  # by distance alone, only 100 is in cluster 1
    assert loaded.getBalance() == 1.2
