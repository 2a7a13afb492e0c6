"""The manual's examples, run as they are printed."""

import re
import shutil

import pytest

from srcluster_spark.job.cli import main
from tests.data import ROOT

pytestmark = pytest.mark.usefixtures("spark")


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples_run(spark, page, tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    # The JVM keeps the working folder that it started in.
    example = example.replace('"examples/', f'"{ROOT}/examples/').replace('"out/', f'"{tmp_path}/')
    names = {"spark": spark}
    exec(example, names)
    assert len(names["model"].clusterCenters()) == 12


def test_the_nightly_configs_work_from_one_day_to_the_next(tmp_path):
    for name in ("nightly.toml", "nightly-predict.toml"):
        config = (ROOT / "conf" / name).read_text()
        (tmp_path / name).write_text(re.sub(r'= "(data|out)/', rf'= "{tmp_path}/\1/', config))
    (tmp_path / "data" / "trips").mkdir(parents=True)
    day = shutil.copytree(ROOT / "examples", tmp_path / "data" / "trips" / "2026-03-01")
    first = ["--input", str(day), "--output", f"{tmp_path}/out/trips/2026-02-28", "-k", "12", "--algorithm", "kmeans"]
    assert main(["fit", *first]) == 0
    assert main(["fit", "--config", str(tmp_path / "nightly.toml"), "--date", "2026-03-01"]) == 0
    assert main(["predict", "--config", str(tmp_path / "nightly-predict.toml"), "--date", "2026-03-01"]) == 0
    assert (tmp_path / "out" / "labelled" / "2026-03-01" / "_SUCCESS").exists()
