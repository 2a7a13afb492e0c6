"""Simulated failures: which workers never answer."""

import numpy as np

from srcluster_spark.arrays import Mask
from srcluster_spark.randomness import Stream, generator
from srcluster_spark.settings import Settings


def dropped_workers(settings: Settings, workers: int) -> Mask:
    """(workers,) The named ones, then `drop_count` more, then any of the rest with probability `drop_rate`."""
    settings.check_failures(workers)
    rng = generator(settings.seed, Stream.FAILURES)
    executors = settings.executors or workers  # without executors, each worker fails alone
    named = settings.drop_executors if settings.executors else settings.drop_workers
    failed = np.isin(np.arange(executors), named or [])
    failed[rng.permutation(np.flatnonzero(~failed))[: settings.drop_count]] = True
    failed |= rng.random(executors) < settings.drop_rate
    numbers = np.arange(workers)
    dropped: Mask = failed[numbers * executors // workers] | np.isin(numbers, settings.drop_workers or [])
    return dropped
