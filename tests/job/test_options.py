"""Flags and config files. None of this may start Spark."""

import subprocess
import sys

import pytest

from srcluster_spark.job.cli import main
from srcluster_spark.job.options import OPTIONS, Parser, add_flags, check_options
from tests.data import ROOT

BASE = ["--input", "in", "--output", "out", "-k", "3"]


def parse(*flags, command="fit"):
    parser = Parser()
    add_flags(parser, command)
    return check_options(parser.parse_args(list(map(str, flags))))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_win_over_the_config_file(tmp_path, encoding):
    config = tmp_path / "job.toml"
    lines = ['input = "é"', 'output = "b"', "k = 5", 'columns = ["x", "y"]', 'drop-workers = "0,3"', "overwrite = true"]
    config.write_text("\n".join(lines), encoding=encoding)
    options = parse("--config", config, "-k", 9, "--no-overwrite")
    assert (options["input"], options["k"], options["overwrite"]) == ("é", 9, False)
    assert (options.params["featuresCols"], options.params["dropWorkers"]) == (["x", "y"], [0, 3])


@pytest.mark.parametrize("text", ["1,0\n0,1\n", "\ufeff1;0\r\n\r\n0;1", "1.000000000000000000e+00 0.0\n0 1\n"])
def test_an_assignment_is_read_from_a_file(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert parse(*BASE, "--assignment", tmp_path / "a.csv").params["assignment"] == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("flags", "file", "words"),
    [
        (["--input", "in"], "", "missing --output, -k"),
        ([*BASE, "-k", "many"], "", "-k must be a whole number from 1 to 1,000,000, not 'many'"),
        ([*BASE, "--workers", "2", "--replication", "3"], "", "--replication 3 exceeds the 2 workers"),
        ([*BASE, "--scheme", "bernoulli", "--placement", "splits"], "", "Use --placement shuffle"),
        ([*BASE, "--distance", "cosine"], "", "--distance cosine is for kmeans only"),
        ([*BASE, "--linear"], "", "--linear is for pca and subspace only, not kmedian"),
        ([*BASE, "--algorithm", "subspace", "--rank", "0", "--linear"], "", "the origin"),
        ([*BASE, "--date", "1/2/2026"], "", "a date such as"),
        ([*BASE, "--encoding", "klingon"], "", "name of an encoding"),
        ([*BASE, "--master", "sc://localhost"], "", "Give it as --remote"),
        ([*BASE, "--remote", "localhost:15002"], "", "must be the address of a Spark Connect server"),
        ([*BASE, "--remote", "sc://127.0.0.1", "--master", "local"], "", "--master cannot go with --remote"),
        ([*BASE, "--fast"], "", "unrecognized arguments: --fast"),
        ([*BASE, "--config", "absent.toml"], "", "cannot read --config absent.toml"),
        ([*BASE, "--config", "file"], "drop_count = 3", 'unknown key "drop_count".\n       Did you mean "drop-count"?'),
        ([*BASE, "--config", "file"], "k = ", "not valid TOML"),
        ([*BASE, "--config", "file"], 'overwrite = "no"', "true or false"),
        ([*BASE, "--config", "file"], "format-version = 2", "newer"),
        ([*BASE, "--assignment", "file"], "a,b\n1,0", 'line 1 of the assignment file holds "a"'),
        ([*BASE, "--assignment", "file"], "1,0\n1", "differ in length"),
    ],
)
def test_bad_options_end_with_status_2_and_a_few_lines(tmp_path, monkeypatch, capsys, flags, file, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text(file)
    assert main(["fit", *flags]) == 2
    said = capsys.readouterr().err
    assert words in said
    assert len(said.splitlines()) <= 3


def test_bad_settings_are_found_before_pyspark_is_even_imported():
    program = (
        "import sys; from srcluster_spark.job.cli import main; print(main(sys.argv[1:]), 'pyspark' in sys.modules)"
    )
    command = [sys.executable, "-c", program, "fit", *BASE, "--workers", "1"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "2 False\n"


@pytest.mark.parametrize("config", sorted((ROOT / "conf").glob("*.toml")), ids=lambda path: path.name)
def test_the_shipped_configs_are_valid(config):
    assert parse("--config", config, command="predict" if "predict" in config.name else "fit")["output"]


def test_the_manual_lists_every_flag_and_param():
    manual = (ROOT / "docs" / "settings.md").read_text()
    assert [
        name
        for option in [*OPTIONS["fit"], *OPTIONS["predict"]]
        for name in (option.flag, option.param)
        if name and f"`{name}" not in manual
    ] == []


def test_paths_take_the_runs_date_and_keep_a_globs_braces(tmp_path):
    (tmp_path / "job.toml").write_text(
        'input = "in/{date:%Y/%m}/{a,b}"\ninit-model = "out/{date-1}"\ndate = 2026-03-01'
    )
    options = parse("--config", tmp_path / "job.toml", "--output", "out/{date}", "-k", 2)
    assert [options[key] for key in ("input", "output", "init-model")] == [
        "in/2026/03/{a,b}",
        "out/2026-03-01",
        "out/2026-02-28",
    ]
