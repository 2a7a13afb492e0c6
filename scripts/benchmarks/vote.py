"""The paper's experiment with workers that answer wrongly, with and without a vote."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from experiment import draw, generate, run_job
from harness import start_spark
from planted import write_points

COMMON = "--workers 15 --replication 3"
SETTINGS = {
    "All honest": "",
    "Workers 1 and 3 wrong, no vote": "--corrupt-workers 1,3",
    "The same, --agreement 2": "--corrupt-workers 1,3 --agreement 2",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("out/vote.png"))
    plot, (points, truth) = parser.parse_args().plot, generate()
    start_spark()
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "in")).mkdir()
        for index, part in enumerate(np.array_split(points, 5)):
            write_points(part, folder / f"{index}.parquet")
        panels = {title: run_job(Path(name), points, f"{COMMON} {flags}") for title, flags in SETTINGS.items()}
    honest, _, voted = panels.values()
    draw(points, truth, panels, honest.cost, plot, "when 2 of 15 workers answer wrongly")
    print(f"The voted model is the honest one: {np.array_equal(honest.centers, voted.centers)}. See {plot}.")


if __name__ == "__main__":
    main()
