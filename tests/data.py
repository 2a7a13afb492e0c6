"""Small data sets, and costs computed without the package."""

import os
from pathlib import Path

import numpy as np
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from srcluster_spark.arrays import WeightedPoints
from srcluster_spark.solvers.objectives import Objective

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("SRCLUSTER_DATA", ROOT.parent / "shared" / "data"))
POWER = {Objective.MEDIAN: 1, Objective.MEANS: 2}

seeds = st.integers(0, 2**32 - 1)
objectives = st.sampled_from(list(POWER))


def blobs(rows=600, k=4, width=2, seed=0, spread=50):
    """Points sorted by cluster, as files often are, and the planted centers."""
    rng = np.random.default_rng(seed)
    centers = rng.normal(0, spread, (k, width))
    return centers[np.arange(rows) * k // rows] + rng.standard_normal((rows, width)), centers


def weighted(points, weights=None):
    points = np.array(points, dtype=float)
    return WeightedPoints(points, np.ones(len(points)) if weights is None else np.array(weights, dtype=float))


def cost(data, centers, objective):
    if not len(data):
        return 0.0
    return float(data.weights @ cdist(data.points, centers).min(axis=1) ** POWER[objective])


def frame_of(spark, points, splits=4, weights=None):
    """Columns `features` and `weight`, in consecutive runs of rows."""
    weights = np.ones(len(points)) if weights is None else weights
    rows = [(list(map(float, point)), float(weight)) for point, weight in zip(points, weights, strict=True)]
    return spark.createDataFrame(spark.sparkContext.parallelize(rows, splits), "features array<double>, weight double")


def sorted_centers(model):
    return sorted(center.tolist() for center in model.clusterCenters())


def center_bytes(model):
    return np.array(model.clusterCenters()).tobytes()
