import pandas as pd
import pytest

TRAINING = "x,y\n0,0\n0,2\n10,0\n10,2\n"
NEW = 'id,Y,=note,x\n007,1," a, ""b"" ",3\n008,?,c,4\n009,1,,10\n'


@pytest.fixture
def predict(run_job, tmp_path):
    (tmp_path / "train.csv").write_text(TRAINING)
    (tmp_path / "new.csv").write_text(NEW)

    def run(fit_flags, *flags):
        if fit_flags:
            assert run_job(tmp_path / "train.csv", *fit_flags, output="model").status == 0
        return run_job(tmp_path / "new.csv", "--model", tmp_path / "model", *flags, command="predict")

    return run


@pytest.mark.parametrize(
    ("flags", "distances"),
    [
        (["-k", 2, "--algorithm", "kmeans"], [3, 0]),
        (["-k", 1], [2, 5]),
        (["-k", 1, "--algorithm", "kmeans", "--standardize"], [0.4, 1]),
        (["-k", 1, "--algorithm", "subspace", "--rank", 1], [0, 0]),
        (["-k", 1, "--algorithm", "pca"], [0, 0]),
    ],
)
def test_features_are_matched_by_name_and_skipped_rows_get_nulls(predict, flags, distances):
    done = predict(flags, "--on-invalid", "skip")
    result = pd.read_parquet(done.folder)
    assert list(result) == ["id", "Y", "=note", "x", "prediction", "distance"]
    assert (result.id.tolist(), result["=note"][0]) == (["007", "008", "009"], ' a, "b" ')
    assert result.prediction.isna().tolist() == result.distance.isna().tolist() == [False, True, False]
    assert result.distance.dropna().tolist() == pytest.approx(distances, abs=1e-4)
    assert "3 (1 skipped" in done.out
    if "pca" in flags:
        assert result.prediction[2].tolist() == pytest.approx([5])


def test_csv_output_has_every_cell_as_it_was_written(predict):
    done = predict(["-k", 2, "--on-invalid", "skip"], "--output-format", "csv")
    (part,) = done.folder.glob("part-*.csv")
    lines = part.read_text().splitlines()
    assert lines[0] == "id,Y,'=note,x,prediction,distance"
    assert [line.rsplit(",", 2)[0] for line in lines[1:]] == NEW.splitlines()[1:]


def test_an_invalid_row_or_a_missing_column_leaves_the_earlier_output(predict, tmp_path):
    first = predict(["-k", 2], "--on-invalid", "skip")
    before = sorted(first.folder.iterdir())
    failed = predict([], "--overwrite")
    assert (failed.status, "--on-invalid skip" in failed.err, "Traceback" in failed.err) == (2, True, False)
    (tmp_path / "new.csv").write_text("x,prediction\n1,2\n")
    assert 'no column "y"' in predict([], "--overwrite").err
    assert sorted(first.folder.iterdir()) == before
    assert predict([], "--overwrite", "--columns", "x,prediction").status == 0
    assert list(pd.read_parquet(first.folder)) == ["x", "prediction", "srcluster_prediction", "distance"]
    assert not list(tmp_path.glob(".out*"))


def test_a_missing_model_is_named(predict):
    done = predict([])
    assert (done.status, "holds no model" in done.err) == (2, True)
