"""Time to fit k-means on a real cluster of four executors, one of them bad, beside MLlib's KMeans."""

import argparse
import statistics
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import add_scratch, as_vectors, chosen, print_header, print_machine, print_row, start_spark, timed

# isort: split
from local_cluster import LocalCluster, wait_until
from planted import Gaussians
from pyspark.ml.clustering import KMeans as MLlibKMeans
from pyspark.sql import DataFrame, SparkSession

from srcluster_spark import KMeans

FAULTS = ["frozen", "slow", "killed", "killed-and-replaced"]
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

    def warm_up(self, contender: str) -> None:
        """Until all four executors, a new one too, have run the code. MLlib's many passes soon warm it anyway."""
        tracker = self.spark.sparkContext._jsc.sc().statusTracker()
        wait_until(lambda: len(tracker.getExecutorInfos()) == self.cluster.size + 1, "the executors")
        for _ in range(2):
            self.ours(self.frame) if contender == "ours" else self.mllib(self.frame.sample(fraction=0.05, seed=0))

    @contextmanager
    def suffering(self, fault: str) -> Iterator[None]:
        """The fault strikes executor 0 a second into the fit, when it holds a task."""
        strikes = [self.cluster.freeze, self.cluster.slow, self.cluster.cut_off, self.cluster.kill]
        strike = strikes[FAULTS.index(fault)]
        timer = threading.Timer(1, strike, [0])
        timer.start()
        try:
            yield
        finally:
            timer.join()
            self.cluster.thaw(0)

    def run(self, contender: str, faults: list[str], repeats: int) -> None:
        """Each of our faulty fits follows a healthy one, since executors keep getting faster as they warm."""
        is_ours = contender == "ours"
        fit = partial(self.ours if is_ours else self.mllib, self.frame)
        self.warm_up(contender)
        baseline, first = timed(fit)
        for fault in faults:
            pairs, same = [], True
            for _ in range(repeats if is_ours else 1):
                healthy = timed(fit)[0] if is_ours else baseline
                with self.suffering(fault):
                    seconds, model = timed(fit)
                pairs.append((healthy, seconds, seconds / healthy))
                same &= np.array_equal(model.clusterCenters(), first.clusterCenters())
                if fault.startswith("killed") or not is_ours:
                    self.warm_up(contender)
            healthy, seconds, ratio = np.median(pairs, axis=0)
            print_row(contender, fault, f"{healthy:.1f}", f"{seconds:.1f}", f"{ratio:.2f}", "yes" if same else "no")

    def compare_replication(self, repeats: int) -> None:
        """Interleaved, in turning order, so that a drift in the machine's speed hits all alike."""
        times: dict[int, list[float]] = {1: [], 2: [], 3: []}
        for turn in range(repeats):
            for replication in np.roll(list(times), turn).tolist():
                times[replication].append(timed(partial(self.ours, self.frame, replication))[0])
        base = statistics.median(times.pop(1))
        for replication, seconds in ((key, statistics.median(each)) for key, each in times.items()):
            cells = (f"{base:.1f}", f"{seconds:.1f}", f"{seconds / base:.2f}", "")
            print_row(f"ours, replication {replication} against 1", "healthy", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contenders", nargs="*", help=f"of {', '.join(CONTENDERS)} (default: all)")
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=FAULTS)
    parser.add_argument("--rows", type=int, default=4_000_000)
    parser.add_argument("-k", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3, help="of our fits; MLlib's run once")
    add_scratch(parser)
    flags = parser.parse_args()
    path = Gaussians(flags.rows, 32, flags.k).write(flags.scratch)
    print_machine()
    print_header("Contender", "One executor is", "Healthy seconds", "Seconds", "Ratio", "Same model")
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
