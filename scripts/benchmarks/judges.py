"""How good many centers are, by faiss. Each runs in a process of its own, whose memory is not ours."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, TypeVar

import numpy as np
from planted import all_rows, batches

T = TypeVar("T")
_QUERIES, _NEIGHBOURS, _PROBED = 2000, 10, 0.01


def in_own_process(work: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _knn(points: Any, others: Any, count: int) -> Any:
    import faiss  # noqa: PLC0415

    return faiss.knn(np.asarray(points, np.float32), np.asarray(others, np.float32), count)


def search_with_faiss(path: str, centers: Any) -> float:
    """The seconds to read the rows and find the nearest center of each."""
    _knn(centers[:1], centers, 1)
    start = time.perf_counter()
    _knn(all_rows(path), centers, 1)
    return time.perf_counter() - start


def mean_cost(path: str, centers: Any) -> float:
    """Of the first batch of rows. The centers may be given as the job's output."""
    if isinstance(centers, str):
        centers = np.loadtxt(f"{centers}/centers.csv", delimiter=",", skiprows=1)[:, 2:]
    return float(_knn(next(batches(path)), centers, 1)[0].mean(dtype=float))


def recall_and_cost(path: str, found: Any) -> tuple[float, float, float]:
    """Of centers or a model: the recall, the mean cost, and the largest cluster ÷ the mean.

    A query probes its nearest clusters until it has met 1 % of the rows, and the last of them counts in part.
    """
    points, is_model = all_rows(path), hasattr(found, "predict")
    centers = np.array(found.clusterCenters()) if is_model else found
    labels = found.predict(points) if is_model else _knn(points, centers, 1)[1][:, 0]
    sizes = np.bincount(labels, minlength=len(centers))
    queries = points[np.random.default_rng(0).choice(len(points), _QUERIES, replace=False)]
    neighbours = labels[_knn(queries, points, _NEIGHBOURS + 1)[1][:, 1:]]
    order = _knn(queries, centers, min(len(centers), 400))[1]
    met = sizes[order]
    shares = np.clip((_PROBED * len(points) - met.cumsum(axis=1) + met) / np.maximum(met, 1), 0, 1)
    recall = ((neighbours[:, :, None] == order[:, None, :]) * shares[:, None, :]).sum(axis=2).mean()
    return float(recall), float(((points - centers[labels]) ** 2).sum(axis=1).mean()), sizes.max() / sizes.mean()
