"""What the job shows and writes for many clusters."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from tests.data import blobs


@pytest.fixture
def rows(tmp_path):
    points = blobs(rows=9000, k=3000, width=4)[0]
    frame = pd.DataFrame(points, columns=[*"abcd"])
    (tmp_path / "rows").mkdir()
    for index in range(3):
        frame[index::3].to_parquet(tmp_path / "rows" / f"{index}.parquet", index=False)
    return tmp_path / "rows", points


def test_the_report_of_thousands_of_clusters_is_small_and_true(run_job, rows, tmp_path):
    done = run_job(rows[0], "-k", 3000, "--algorithm", "kmeans")
    centers = pd.read_csv(done.folder / "centers.csv")
    labels = cdist(rows[1], centers[[*"abcd"]]).argmin(axis=1)
    assert done.report["cluster_sizes"] == np.bincount(labels).tolist() == centers.weight.tolist()
    assert (done.report["profile_kind"], len(done.report["profiles"])) == ("exact", 1000)
    for profile in done.report["profiles"][::100]:
        own = rows[1][labels == profile["cluster"], 0]
        figures = profile["features"]["a"]
        assert (profile["rows"], figures["mean"], figures["deviation"]) == pytest.approx(
            (len(own), own.mean(), own.std())
        )
    assert done.report["feature_profiles"]["b"]["deviation"] == pytest.approx(rows[1][:, 1].std())
    assert (done.folder / "report.html").stat().st_size < 500_000
    assert len(re.findall(r"pass \d+: cost about", done.err)) > 1
    assert sorted(each.name for each in tmp_path.iterdir()) == ["out", "rows"]


@pytest.mark.parametrize(("kind", "is_adaptive"), [("parquet", "true"), ("csv", "false")])
def test_each_cluster_gets_a_folder_with_one_file(run_job, rows, set_conf, kind, is_adaptive):
    fitted = run_job(rows[0], "-k", 6, "--balance", 1.1, output="model")
    assert "searching a sample: cost about" in fitted.err
    set_conf("spark.sql.adaptive.enabled", is_adaptive)
    flags = "--model", fitted.folder, "--partition-output", "--output-format", kind, "--overwrite"
    for _ in range(2):
        done = run_job(rows[0], *flags, command="predict")
        assert (done.status, "9,000" in done.out) == (0, True)
    table = pd.read_csv(fitted.folder / "centers.csv")
    for cluster, size in enumerate(fitted.report["cluster_sizes"]):
        (file,) = (done.folder / f"prediction={cluster}").glob("part-*")
        own = getattr(pd, f"read_{kind}")(file)[[*"abcd"]]
        priced = cdist(own, table[[*"abcd"]], "sqeuclidean") + table.price.to_numpy()
        assert priced.argmin(axis=1).tolist() == [cluster] * size


def test_pca_has_no_clusters_to_partition_by(run_job, rows):
    model = run_job(rows[0], "-k", 1, "--algorithm", "pca", output="model").folder
    done = run_job(rows[0], "--model", model, "--partition-output", command="predict")
    assert (done.status, "needs clusters" in done.err, done.folder.exists()) == (2, True, False)
