"""Generated rows for many clusters, in single precision, with the answer known."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from planted import write_points


@dataclass(frozen=True)
class Planted:
    """Clusters of about equal size. With `topics`, their centers lie around that many points drawn from N(0, 1)."""

    rows: int
    width: int
    k: int
    noise: float
    files: int
    topics: int = 0
    spread: float = 1.0  # of the centers, about their topic or the origin

    def centers(self) -> Any:
        rng = np.random.default_rng(0)
        centers = self.spread * rng.standard_normal((self.k, self.width), np.float32)
        if self.topics:
            centers += rng.standard_normal((self.topics, self.width), np.float32)[np.arange(self.k) % self.topics]
        return centers

    @property
    def mean_cost(self) -> float:
        """Of the planted centers, in expectation."""
        return self.width * self.noise**2

    def write(self, folder: Path) -> str:
        """Written once and kept."""
        target = folder.resolve() / "-".join(["planted", *(f"{value:g}" for value in vars(self).values())])
        if not target.exists():
            staged = target.with_name(target.name + ".unfinished")
            shutil.rmtree(staged, ignore_errors=True)
            staged.mkdir(parents=True)
            rng, centers = np.random.default_rng(1), self.centers()
            for index in range(self.files):
                points = centers[rng.integers(self.k, size=self.rows // self.files)]
                points += self.noise * rng.standard_normal(points.shape, np.float32)
                write_points(points, staged / f"part-{index:04}.parquet")
            staged.rename(target)
        return str(target)


FAINT = Planted(1_000_000, 768, 1000, noise=2, files=100)
TOPICS = Planted(1_500_000, 96, 30_000, noise=0.25, files=12, topics=300, spread=0.5)
HUGE = Planted(5_000_000, 128, 100_000, noise=0.5, files=40, topics=1000, spread=0.5)
