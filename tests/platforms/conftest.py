import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from scripts.local_cluster import LocalCluster
from tests.data import blobs

EXECUTORS = 3
PROPERTIES = {
    "spark.executor.memory": "512m",
    "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1",
    # Spark must not come to the rescue: a test that waits for a frozen executor hangs.
    "spark.network.timeout": "3600s",
}


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    cluster = LocalCluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start(EXECUTORS)
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for index, points in enumerate(np.split(blobs(rows=6000)[0], 6)):
        pq.write_table(
            pa.table({"id": np.arange(1000) + 1000 * index, "features": list(points)}), folder / f"{index}.parquet"
        )
    return str(folder)
