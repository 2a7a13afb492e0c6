"""k-means on HDFS, S3 and Delta, beside MLlib's on the same store. Run scripts/install-platforms first."""

import argparse
import os
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from contests import WARM_UP_ROWS, center_cost, only_read
from harness import add_scratch, as_vectors, chosen, print_header, print_machine, print_row, start_spark, timed

# isort: split
from daemons import jars_of
from hadoop_services import Hadoop
from hdfs_native import Client
from planted import Gaussians
from pyarrow.fs import LocalFileSystem, copy_files
from pyspark.ml import clustering
from pyspark.sql import DataFrame, SparkSession
from s3_server import BUCKET, Proxy, S3Server, s3_properties

from srcluster_spark import KMeans

STORES = ["disk", "hdfs", "s3", "delta"]
DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}


def compare(name: str, frame: DataFrame, data: Gaussians, cost: Callable[[object], float], repeats: int) -> None:
    rows, found = as_vectors(frame), []
    for reader in ("auto", "spark"):
        fit = partial(KMeans(k=data.k, reader=reader).fit, rows)
        fit()
        found.append(timed(fit, repeats))
    assert found[0][1].summary.reader == "pyarrow", found[0][1].summary.readerReason
    (peer := clustering.KMeans(k=data.k, seed=0)).fit(rows.limit(WARM_UP_ROWS))
    seconds, model = timed(partial(peer.fit, rows))
    ours = [f"{own:.1f} ({seconds / own:.0f} ×)" for own, _ in found]
    print_row(
        name, *ours, f"{seconds:.0f}", f"{cost(found[0][1].clusterCenters()):.3f} / {cost(model.clusterCenters()):.3f}"
    )


def count_requests(spark: SparkSession, server: S3Server, k: int) -> str:
    proxy, session = Proxy(server.port), spark.newSession()
    session.conf.set("fs.s3a.impl.disable.cache", "true")
    session.conf.set("fs.s3a.endpoint", proxy.endpoint)
    frame = session.read.parquet(f"s3a://{BUCKET}/rows")
    proxy.requests.clear()
    attempts = len(KMeans(k=k).fit(frame).summary.recovery.attempts)
    kinds = Counter("LIST" if "list-type" in each.path else each.method for each in proxy.requests)
    proxy.stop()
    return f"{len(frame.inputFiles())} files, {attempts} attempts: {dict(kinds)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stores", nargs="*", help=f"of {', '.join(STORES)} (default: all)")
    parser.add_argument("--rows", type=int, default=4_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="of our fits; MLlib's run once")
    add_scratch(parser)
    flags = parser.parse_args()
    names, data = chosen(STORES, flags.stores), Gaussians(flags.rows, 32, 100)
    path = data.write(flags.scratch)
    planted = center_cost(path, 2, data.centers())
    with tempfile.TemporaryDirectory(dir=flags.scratch) as name, ExitStack() as stack:
        folder = Path(name).resolve()
        hadoop, server = Hadoop(folder / "hadoop"), S3Server(folder)
        stack.callback(hadoop.stop)
        stack.callback(server.stop)
        jars = os.pathsep.join([*jars_of("s3"), *jars_of("delta")])
        own = {"spark.driver.memory": "8g", "spark.driver.extraClassPath": jars}  # MLlib caches its input
        spark = start_spark(properties=own | DELTA | s3_properties(server.endpoint))

        def on_hdfs() -> DataFrame:
            hadoop.start_hdfs()
            for file in Path(path).iterdir():
                with Client(hadoop.url).create(f"/rows/{file.name}") as stream:
                    stream.write(file.read_bytes())
            return spark.read.parquet(f"{hadoop.url}/rows")

        def on_s3() -> DataFrame:
            server.await_bucket()
            copy_files(path, f"{BUCKET}/rows", LocalFileSystem(), server.files)
            return spark.read.parquet(f"s3a://{BUCKET}/rows")

        def in_delta() -> DataFrame:
            spark.read.parquet(path).write.format("delta").save(str(folder / "delta"))
            return spark.read.format("delta").load(str(folder / "delta"))

        frames = {"disk": lambda: spark.read.parquet(path), "hdfs": on_hdfs, "s3": on_s3, "delta": in_delta}
        print_machine()
        print_header("Store", "Ours, seconds", "Through Spark's reader", "MLlib", "Cost ÷ planted, ours / MLlib")
        for store in names:
            compare(
                store,
                frames[store](),
                data,
                lambda found: center_cost(path, 2, np.array(found)) / planted,
                flags.repeats,
            )
        if "s3" in names:
            print(f"\nRequests of one fit to S3, {count_requests(spark, server, data.k)}")
        print(f"Only reading from the disk: {timed(partial(only_read, spark, path, streamed=True), 5)[0]:.2f} s")


if __name__ == "__main__":
    main()
