"""What a nightly run relies on: stable numbers, and results that are whole whatever happens to the job."""

import pytest

from srcluster_spark import InvalidInputError
from srcluster_spark.spark.classic.hadoop import HadoopLocation
from srcluster_spark.storage import publishing
from srcluster_spark.storage.locations import LocalLocation


@pytest.fixture
def points(tmp_path):
    (tmp_path / "in.csv").write_text("x,y\n0,0\n0,2\n10,0\n10,2\n")
    return tmp_path / "in.csv"


def test_the_report_gives_each_centers_movement_and_change_in_size(run_job, points, tmp_path):
    run_job(points, "-k", 2, "--algorithm", "kmeans")
    points.write_text("extra,y,x\n9,0,0\n9,2,0\n9,5,13\n")
    done = run_job(points, "-k", 2, "--algorithm", "kmeans", "--init-model", tmp_path / "out", "--overwrite")
    assert done.report["features"] == ["x", "y"]
    assert sorted((each["moved"], each["size"], each["size_change"]) for each in done.report["movement"]) == [
        (0, 2, 0),
        (5, 1, -1),
    ]


@pytest.fixture(params=["file", "viewfs", "without java"])
def target(request, spark, tmp_path):
    """The same folder by its local path, and through another of Hadoop's file systems."""
    if request.param == "without java":
        return LocalLocation(str(tmp_path / "out"))
    session = spark.newSession()
    session.conf.set(f"fs.viewfs.mounttable.{(table := f'test{abs(hash(tmp_path))}')}.link./data", tmp_path.as_uri())
    return HadoopLocation.of(
        session, str(tmp_path / "out") if request.param == "file" else f"viewfs://{table}/data/out"
    )


@pytest.mark.parametrize("overwrite", [False, True])
def test_two_runs_on_one_output_do_not_mix(target, tmp_path, overwrite):
    def race():
        with publishing.publish(target, overwrite=overwrite) as slow:
            slow.write_all({"slow": b"1"})
            with publishing.publish(target, overwrite=overwrite) as quick:
                quick.write_all({"quick": b"2"})

    if overwrite:
        race()
    else:
        with pytest.raises(InvalidInputError, match="another run"):
            race()
    left = [str(file.relative_to(tmp_path)) for file in sorted(tmp_path.rglob("*")) if file.suffix != ".crc"]
    assert left == ["out", "out/slow" if overwrite else "out/quick"]


def test_an_output_that_cannot_be_written_is_refused_before_the_rows_are_read(run_job, points):
    points.with_name("file").touch()
    done = run_job(points, "-k", 1, output="file/below/out")
    assert (done.status, "summaries" in done.err) == (2, False)
    assert "file is not a folder that this user may write to" in done.err
