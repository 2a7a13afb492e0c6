"""Libraries that work in one machine's memory, with their default settings. Each runs in a process of its own."""

import time
from collections.abc import Callable

import faiss
import kmedoids
import numpy as np
from judges import in_own_process
from memory import read_peaks
from planted import MEDOID_ROWS, all_rows
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.decomposition import PCA
from sklearn.metrics import pairwise_distances
from superkmeans import SuperKMeans

from srcluster_spark.arrays import Matrix


def _faiss(points: Matrix, k: int) -> Matrix:
    model = faiss.Kmeans(points.shape[1], k, seed=0)
    model.train(np.asarray(points, np.float32))
    return np.asarray(model.centroids, dtype=float)


def _faster_pam(points: Matrix, k: int) -> Matrix:
    sample = points[np.random.default_rng(0).choice(len(points), min(len(points), MEDOID_ROWS), replace=False)]
    return np.asarray(
        sample[kmedoids.fasterpam(pairwise_distances(sample.astype(np.float32)), k, random_state=0).medoids]
    )


PEERS: dict[str, Callable[[Matrix, int], Matrix]] = {
    "scikit-learn KMeans": lambda points, k: KMeans(k, random_state=0).fit(points).cluster_centers_,
    "scikit-learn MiniBatchKMeans": (
        lambda points, k: MiniBatchKMeans(k, random_state=0, compute_labels=False).fit(points).cluster_centers_
    ),
    "faiss": _faiss,
    "SuperKMeans": lambda points, k: SuperKMeans(k, points.shape[1]).train(np.asarray(points, np.float32)),
    "FasterPAM": _faster_pam,
    "scikit-learn PCA": lambda points, k: PCA(k).fit(points).components_.T,
}


def in_this_process(name: str, path: str, k: int) -> tuple[float, Matrix, int]:
    """The seconds to read and fit, what was found, and the peak MB."""
    start = time.perf_counter()
    found = PEERS[name](all_rows(path), k)
    return time.perf_counter() - start, found, read_peaks().driver


def run_peer(name: str, path: str, k: int) -> tuple[float, Matrix, int]:
    return in_own_process(in_this_process, name, path, k)
