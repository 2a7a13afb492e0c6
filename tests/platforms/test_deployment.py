"""Executors that run a Python with no packages at all."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.data import ROOT


@pytest.fixture(scope="module")
def submit(cluster, data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("deployment")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "bare"], check=True)
    environment = os.environ | {"DIST": str(folder), "PYTHON": sys.executable}
    subprocess.run([ROOT / "scripts" / "package", "--libraries"], env=environment, check=True)

    shutil.unpack_archive(folder / "libraries.tar.gz", folder / "others")
    shutil.rmtree(folder / "others" / "srcluster_spark")

    def run(output, *more):
        command = [
            Path(sys.executable).with_name("spark-submit"),
            *("--master", cluster.master, "--properties-file", ROOT / "conf" / "cluster.conf"),
            *("--executor-memory", "512m", "--total-executor-cores", "1", "--conf", "spark.ui.enabled=false"),
            *("--conf", f"spark.pyspark.python={folder}/bare/bin/python"),
            *("--conf", f"spark.pyspark.driver.python={sys.executable}"),
            *more,
            *(ROOT / "jobs" / "fit.py", "--input", data, "--columns", "features", "-k", "4", "--output", output),
        ]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)

    run.folder = folder
    return run


def test_a_missing_library_is_named_with_the_fix(submit, tmp_path):
    done = submit(tmp_path / "out", "--py-files", "srcluster_spark.zip")
    assert done.returncode == 1
    assert re.search('cannot import "(numpy|pyarrow)"', done.stderr), done.stderr
    assert "--archives" in done.stderr
    assert "Traceback" not in done.stdout + done.stderr


@pytest.mark.parametrize("libraries", ["in the archive", "installed, without this package"])
def test_the_libraries_are_enough(submit, tmp_path, libraries):
    shipping = ["--archives", "libraries.tar.gz#libraries", "--conf", "spark.executorEnv.PYTHONPATH=libraries"]
    installed = ["--conf", f"spark.executorEnv.PYTHONPATH={submit.folder / 'others'}"]
    done = submit(tmp_path / "out", *(shipping if libraries == "in the archive" else installed))
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads((tmp_path / "out" / "report.json").read_text())["cluster_sizes"] == [1500] * 4
