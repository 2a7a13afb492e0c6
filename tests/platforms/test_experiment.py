import runpy

import pytest

from tests.data import ROOT

SCRIPTS = ROOT / "scripts" / "benchmarks"


@pytest.mark.usefixtures("spark")
def test_the_papers_experiment_loses_the_shares_that_theory_gives(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.setattr("sys.argv", ["experiment", "--seeds", "1", "--plot", str(tmp_path / "a.png")])
    runpy.run_path(str(SCRIPTS / "experiment.py"), run_name="__main__")
    table = capsys.readouterr().out
    rows = [line.split("|") for line in table.splitlines() if line.startswith("|")][2:]
    costs, coverages = [float(row[2].split()[0]) for row in rows], [int(row[3].split("%")[0]) for row in rows]
    for coverage, expected in zip(coverages, [70, 100 - 100 * 0.9**7, 100 - 100 * 0.8**7, 70], strict=False):
        assert abs(coverage - expected) < 3
    assert coverages[5:] == [100, 100]
    assert max(*costs[:3], costs[6]) < 1.02 < 1.2 < costs[3]  # losing whole clusters is what does the harm
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
