import json
from types import SimpleNamespace

import pytest

from srcluster_spark.job.cli import main


@pytest.fixture
def run_job(spark, tmp_path, capsys):  # noqa: ARG001 (the job uses the active session)
    """Runs `srcluster fit` in this process, writing to tmp_path/out."""

    def run(source, *flags):
        output = tmp_path / "out"
        status = main(["fit", "--input", str(source), "--output", str(output), *map(str, flags)])
        said = capsys.readouterr()
        report = json.loads((output / "report.json").read_text()) if status == 0 else None
        return SimpleNamespace(status=status, out=said.out, err=said.err, report=report, folder=output)

    return run
