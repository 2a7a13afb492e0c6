"""The paper's experiment, through the job: 15-median on 5,000 points, with 3 of 10 workers lost, by Algorithm 1."""

import argparse
import contextlib
import io
import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from harness import print_header, print_row, start_spark
from matplotlib.figure import Figure
from planted import write_points
from scipy.spatial import KDTree

from srcluster_spark.arrays import Matrix
from srcluster_spark.job.cli import main as srcluster

ROWS, K, WORKERS, LOST = 5000, 15, 10, 3
SETTINGS = {  # the first three are the paper's
    "No redundancy, split at random": "--replication 1 --placement shuffle",
    "p_a = 0.1": "--replication 1 --scheme bernoulli",
    "p_a = 0.2": "--replication 2 --scheme bernoulli",
    "No redundancy, file order": "--replication 1",
    "Repetition × 2, file order": "--replication 2",
    "Repetition × 4, file order": "--replication 4",
    "The same, with coresets": "--replication 4 --summary coreset --summary-size 500",
}


@dataclass(frozen=True)
class Outcome:
    centers: Matrix
    cost: float
    coverage: float
    delta: float


def generate() -> tuple[Matrix, Matrix]:
    """Points and true centers like an S-set's: round and oval Gaussians in a square, one cluster after the other."""
    rng, centers = np.random.default_rng(1), np.empty((0, 2))
    while len(centers) < K:
        center = rng.uniform(1e5, 9e5, 2)
        if (np.linalg.norm(centers - center, axis=1) > 1.7e5).all():
            centers = np.vstack([centers, center])
    labels, shapes = np.arange(ROWS) * K // ROWS, 2.8e4 * (np.eye(2) + rng.normal(0, 0.2, (K, 2, 2)))
    return centers[labels] + np.einsum("nij,nj->ni", shapes[labels], rng.standard_normal((ROWS, 2))), centers


def load(file: Path) -> tuple[Matrix, Matrix | None]:
    """x, y and perhaps a label on each line, with or without a header. The true centers are the labels' means."""
    try:
        lines = [line.replace(",", " ").split() for line in file.read_text().splitlines() if line.strip()]
        table = pd.DataFrame(lines[1:] if lines[0][0].strip('"').isalpha() else lines).astype(float)
        points = table[[0, 1]].to_numpy()
    except (OSError, ValueError, LookupError) as error:
        sys.exit(f"error: cannot read {file} as lines of x, y and perhaps a label: {error}")
    return points, table.groupby(2)[[0, 1]].mean().to_numpy() if 2 in table else None


def run_job(folder: Path, points: Matrix, flags: str) -> Outcome:
    said, output = io.StringIO(), folder / "out"
    paths = ["--input", str(folder / "in"), "--output", str(output), "--overwrite"]
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        status = srcluster(["fit", *paths, "-k", str(K), "--estimate-cost", *flags.split()])
    if status:
        sys.exit(said.getvalue())
    centers = np.loadtxt(output / "centers.csv", delimiter=",", skiprows=1)[:, 2:]
    recovery = json.loads((output / "report.json").read_text())["recovery"]
    return Outcome(centers, cost(points, centers), recovery["coverage"], recovery["delta"])


def cost(points: Matrix, centers: Matrix) -> float:
    return float(KDTree(centers).query(points)[0].sum())


def draw(points: Matrix, truth: Matrix, panels: dict[str, Outcome], best: float, file: Path, when: str) -> None:
    rows = -(-len(panels) // 4)
    figure = Figure(figsize=(12, 1.8 + 2.7 * rows), layout="constrained")
    grid = list(figure.subplots(rows, min(4, len(panels))).ravel())
    for axes, (name, outcome) in zip(grid, panels.items(), strict=True):
        axes.scatter(*points.T, s=2, c="#aab2bf", linewidths=0)
        axes.scatter(*truth.T, s=130, facecolors="none", edgecolors="#2565a8", label="true centers")
        axes.scatter(*outcome.centers.T, s=45, marker="x", c="#c62828", label="centers found")
        axes.set_title(f"{name}\ncost {outcome.cost / best:.3f} ×, coverage {outcome.coverage:.0%}", fontsize=11)
        axes.set(xticks=[], yticks=[])
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(f"k-median with k = {K}, {when}")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="an S-set (default: generated data of that kind)")
    parser.add_argument("--seeds", type=int, default=20, help="the figure shows the first")
    parser.add_argument("--plot", type=Path, default=Path("out/experiment.png"))
    flags = parser.parse_args()
    if flags.seeds < 1:
        parser.error("--seeds must be at least 1")
    points, truth = load(flags.file) if flags.file else generate()
    start_spark()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").mkdir()
        for index, part in enumerate(np.array_split(points, WORKERS)):  # ten splits, as a large file would have
            write_points(part, folder / "in" / f"{index}.parquet")
        whole = run_job(folder, points, "")
        truth = whole.centers if truth is None else truth
        panels = {"Ground truth": Outcome(truth, cost(points, truth), 1, 0)}
        best = min(whole.cost, cost(points, truth))
        print_header("Setting", "Cost ÷ best, median / worst", "Coverage, mean / least", "Runs with all rows", "Mean δ")
        for setting, own in SETTINGS.items():
            common = f"--summary centers --workers {WORKERS} --drop-count {LOST} --min-coverage 0"
            outcomes = [run_job(folder, points, f"{common} {own} --seed {seed}") for seed in range(flags.seeds)]
            ratios, covered, deltas = np.array([(each.cost / best, each.coverage, each.delta) for each in outcomes]).T
            cells = f"{np.median(ratios):.4f} / {ratios.max():.4f}", f"{covered.mean():.0%} / {covered.min():.0%}"
            print_row(setting, *cells, f"{(covered == 1).sum()} of {flags.seeds}", f"{deltas.mean():.1f}")
            panels[setting] = outcomes[0]
    draw(points, truth, panels, best, flags.plot, f"when {LOST} of {WORKERS} workers are lost")
    print(f"\nThe panels are in {flags.plot}.")


if __name__ == "__main__":
    main()
