"""Libraries that work in one machine's memory, with their default settings. Each runs in a process of its own."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import faiss
import kmedoids
import numpy as np
import pyarrow.parquet as pq
from memory import read_peaks
from planted import MEDOID_ROWS
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.decomposition import PCA
from sklearn.metrics import pairwise_distances

from srcluster_spark.arrays import Matrix


def _faiss(points: Matrix, k: int) -> Matrix:
    model = faiss.Kmeans(points.shape[1], k, seed=0)
    model.train(points.astype(np.float32))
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
    "FasterPAM": _faster_pam,
    "scikit-learn PCA": lambda points, k: PCA(k).fit(points).components_.T,
}


def run_peer(name: str, path: str, k: int) -> tuple[float, Matrix, int]:
    """The seconds to read and fit, what was found, and the peak MB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_run, name, path, k).result()


def _run(name: str, path: str, k: int) -> tuple[float, Matrix, int]:
    start = time.perf_counter()
    column = pq.read_table(path)["features"]
    points = np.concatenate([chunk.flatten().to_numpy().reshape(len(chunk), -1) for chunk in column.chunks])
    del column
    found = PEERS[name](points, k)
    return time.perf_counter() - start, found, read_peaks().driver
