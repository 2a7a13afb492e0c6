"""Time to fit k-means on a real cluster of four executors, one of them bad, beside MLlib's KMeans."""

import argparse
import statistics
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from harness import as_vectors, chosen, print_header, print_machine, print_row, start_spark, timed
from planted import Gaussians
from pyspark.ml.clustering import KMeans as MLlibKMeans
from pyspark.sql import DataFrame, SparkSession

from srcluster_spark import KMeans

sys.path.insert(0, str(Path(__file__).parent.parent))
from local_cluster import LocalCluster, wait_until

FAULTS = ["healthy", "frozen", "slow", "killed", "killed-and-replaced"]
SPLITS = 16
# As early and as eager as Spark allows without copying tasks that are merely average.
SPECULATION = {
    "spark.speculation": "true",
    "spark.speculation.quantile": "0.5",
    "spark.speculation.multiplier": "1.5",
    "spark.speculation.efficiency.enabled": "false",
    "spark.locality.wait": "0s",
}
CONTENDERS = {"ours": {}, "mllib": {}, "mllib-speculating": SPECULATION}


class Bench:
    def __init__(self, cluster: LocalCluster, spark: SparkSession, path: str, k: int) -> None:
        self.cluster, self.spark, self.k = cluster, spark, k
        size = sum(file.stat().st_size for file in Path(path).iterdir())
        spark.conf.set("spark.sql.files.maxPartitionBytes", str(size // SPLITS + 100_000))
        self.frame = spark.read.parquet(path)

    def ours(self, frame: DataFrame, replication: int = 2) -> Any:
        return KMeans(k=self.k, replication=replication).fit(frame)

    def mllib(self, frame: DataFrame) -> Any:
        return MLlibKMeans(k=self.k, seed=0).fit(as_vectors(frame))

    def warm_up(self, fit: Callable[[DataFrame], Any]) -> None:
        """Until all four executors, a new one too, have run the code. Not timed."""
        tracker = self.spark.sparkContext._jsc.sc().statusTracker()
        wait_until(lambda: len(tracker.getExecutorInfos()) == self.cluster.size + 1, "the executors")
        for _ in range(2):
            fit(self.frame.sample(fraction=0.05, seed=0))

    @contextmanager
    def suffering(self, fault: str) -> Iterator[None]:
        """The fault strikes executor 0 a second into the fit, when it holds a task."""
        strikes = [None, self.cluster.freeze, self.cluster.slow, self.cluster.cut_off, self.cluster.kill]
        strike = strikes[FAULTS.index(fault)]
        timer = threading.Timer(1, lambda: strike and strike(0))
        timer.start()
        try:
            yield
        finally:
            timer.join()
            self.cluster.thaw(0)

    def run(self, contender: str, faults: list[str], repeats: int) -> None:
        fit = self.ours if contender == "ours" else self.mllib
        self.warm_up(fit)
        healthy, first = 0.0, None
        for fault in ["healthy", *(each for each in faults if each != "healthy")]:
            times = []
            for _ in range(repeats if contender == "ours" else 1):
                with self.suffering(fault):
                    seconds, model = timed(lambda: fit(self.frame))
                times.append(seconds)
                if fault != "healthy":
                    self.warm_up(fit)
            healthy, first = healthy or statistics.median(times), first or model
            same = np.array_equal(model.clusterCenters(), first.clusterCenters())
            seconds = statistics.median(times)
            print_row(contender, fault, f"{seconds:.1f}", f"{seconds / healthy:.2f}", "yes" if same else "no")

    def compare_replication(self, repeats: int) -> None:
        """Interleaved, so that a drift in the machine's speed hits all alike."""
        rounds = [[timed(lambda r=r: self.ours(self.frame, r))[0] for r in (1, 2, 3)] for _ in range(repeats)]  # type: ignore[misc]
        medians = np.median(rounds, axis=0)
        for replication, seconds in enumerate(medians, start=1):
            print_row(
                f"ours, replication {replication}", "healthy", f"{seconds:.1f}", f"{seconds / medians[0]:.2f}", ""
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contenders", nargs="*", help=f"of {', '.join(CONTENDERS)} (default: all)")
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=FAULTS)
    parser.add_argument("--rows", type=int, default=4_000_000)
    parser.add_argument("-k", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3, help="of our fits; MLlib's run once")
    parser.add_argument("--scratch", type=Path, default=Path("out/benchmarks"), help="where generated data is kept")
    flags = parser.parse_args()
    path = Gaussians(flags.rows, 32, flags.k).write(flags.scratch.resolve())
    print_machine()
    print_header("Contender", "One executor is", "Seconds", "× healthy", "Same model")
    with tempfile.TemporaryDirectory() as folder:
        cluster = LocalCluster(Path(folder))
        try:
            cluster.start()
            for contender in chosen(CONTENDERS, flags.contenders):
                # Set even where false, since one JVM serves every session.
                properties = {"spark.executor.memory": "2g", "spark.speculation": "false"} | CONTENDERS[contender]
                with start_spark(cluster.master, properties) as spark:
                    bench = Bench(cluster, spark, path, flags.k)
                    bench.run(contender, flags.faults, flags.repeats)
                    if contender == "ours" and flags.repeats > 1:
                        bench.compare_replication(flags.repeats)
        finally:
            cluster.stop()


if __name__ == "__main__":
    main()
