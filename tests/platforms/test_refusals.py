"""A refusal says where."""

# ruff: noqa: F811

import gzip

import pytest

from tests.job.conftest import run_job  # noqa: F401
from tests.spark.test_parquet import write

MANY = "".join(f"shop {row},{row},2.5\n" for row in range(70_000))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("name,x,y\n,kg,m\na,1,2\nb,3,4\nc,5,6\n", 'line 2 of {} has "kg" there'),
        (
            'Größen\r\n\r\nname;x;y\r\n"ä ""b""";1;2\r\n"ä ""b""";12 kg;2\r\nc;5;6\r\n'.encode("utf-16"),
            'line 5 of {} has "12 kg" there',
        ),
        ("x,y\r1,2\r1,\r3,4\r", "line 3 of {} has nothing there"),
        ('note,x\n"a\nb",1\nc,2\nd,NaN\n', 'line 5 of {} has "NaN" there'),
        ("x,y\n1,2\n3,4\n3,4,5\n5,6\n7,8\n", "line 4 of {} has more than 2 cells"),
        (
            'v\n"[1, 2]"\n"[3, 4]"\n"[1, ..., 2]"\n' + '"[3, 4]"\n' * 9,
            'line 4 of {} has "[1, ..., 2]" there, which was cut short',
        ),
        (f"name,x,y\n{MANY}shop 1,1,#DIV/0!\n", 'line 70,002 of {} has "#DIV/0!" there'),
        (f"name,x,y\n{MANY}Total,1,2\n", 'the line "Total,1,2" of file://{} may be a row or a total'),
        ('{"x": 1}\n\n{"x": "12 kg"}\n{"x": 2}\n', 'line 3 of {} has "12 kg" there'),
        ('{"x": 1}\n{"x": 2,}\n', "line 2 of {} is broken JSON"),
        ('[{"x": 1}, {"x": null}]', "object 2 of {} has nothing there"),
        ('[\n{"x": 1},\n{"x": 2,}]', "broken JSON, in line 3"),
        ("name,x\na,1\nTotal,7\nb,2\n", '"Total" in line 3, which may be a row'),
    ],
    ids=range(13),
)
def test_text_is_refused_with_its_file_line_and_value(run_job, tmp_path, content, words):
    (file := tmp_path / "in").write_bytes(content if isinstance(content, bytes) else content.encode())
    done = run_job(file, "-k", 1)
    assert (done.status, words.format(file) in done.err) == (2, True), done.err


def test_predict_names_the_place_in_a_later_compressed_file(run_job, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "a.csv").write_text("x\n1\n2\n")
    model = run_job(tmp_path / "in", "-k", 1).folder
    (tmp_path / "in" / "b [1].csv.gz").write_bytes(gzip.compress(b"x\n1\nn/a\n"))
    done = run_job(tmp_path / "in", "--model", model, command="predict", output="labelled")
    assert f'line 3 of {tmp_path}/in/b [1].csv.gz has "n/a"' in done.err


def test_parquet_is_refused_with_its_file(run_job, tmp_path):
    write(tmp_path / "in" / "a", x=[1.0])
    write(tmp_path / "in" / "b", x=[1.0, None])
    assert f"the first found is in {tmp_path}/in/b." in run_job(tmp_path / "in", "-k", 1).err
