"""Random DataFrames, against Spark's own count and avg. Set SRCLUSTER_FRAMES to try more of them."""

import os
import random

import numpy as np
import pytest
from pyspark import TaskContext
from pyspark.sql import Window
from pyspark.sql import functions as sql

from srcluster_spark import KMeans
from tests.conftest import PROPERTIES, start_spark

FRAMES = int(os.environ.get("SRCLUSTER_FRAMES", "12"))
FORMATS = ["parquet", "csv", "json", "orc"]
SCHEMA = "x double, key int, day date"
SETTINGS = {
    "spark.sql.adaptive.enabled": ["false"],
    "spark.sql.ansi.enabled": ["true", "false"],
    "spark.sql.autoBroadcastJoinThreshold": ["-1"],
    "spark.sql.caseSensitive": ["true"],
    "spark.sql.codegen.wholeStage": ["false"],
    "spark.sql.execution.arrow.maxRecordsPerBatch": ["7"],
    "spark.sql.execution.arrow.useLargeVarTypes": ["true"],
    "spark.sql.files.maxPartitionBytes": ["2500"],
    "spark.sql.legacy.timeParserPolicy": ["LEGACY", "CORRECTED"],
    "spark.sql.parquet.enableVectorizedReader": ["false"],
    "spark.sql.session.timeZone": ["America/Lima", "Asia/Kathmandu"],
    "spark.sql.sources.useV1SourceList": [""],
}
LAYOUTS = [{}, {}, {"workers": 4}, {"workers": 7, "replication": 1}, {"workers": 4, "scheme": "cyclic"}]
LAYOUTS += [{"placement": "shuffle", "workers": 4}, {"standardize": True}, {"workers": 6, "dropWorkers": [1]}]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    rows = start_spark("local[2,3]", PROPERTIES).range(0, 600, 1, 3)
    rows = rows.selectExpr("sqrt(id) x", "int(id % 11) key", "date_add(date '1984-01-31', int(id)) day")
    for kind in FORMATS:
        rows.write.format(kind).save(str(folder / kind), dateFormat="dd/MM/yy")
    return folder


def scan(spark, rng, folder):
    if (kind := rng.choice([*FORMATS, "range", "local"])) == "range":
        return spark.range(0, 500, 1, rng.randint(1, 5)).selectExpr("double(id) x", "int(id % 11) key")
    if kind == "local":
        return spark.createDataFrame([(rng.random(), key % 11) for key in range(40)], "x double, key int")
    files = spark.read.format(kind).schema(SCHEMA).load(str(folder / kind), dateFormat="dd/MM/yy")
    return files.select("x", "key") if rng.random() < 0.4 else files.selectExpr("x + year(day) x", "key")


def steps(spark, rng, folder):
    """Each keeps the columns x and key, and gives the same rows each time, in whatever order."""
    x, key = sql.col("x"), sql.col("key")
    partition = sql.udf(lambda _: TaskContext.get().partitionId(), "int")

    def joined(frame):
        others = scan(spark, rng, folder).groupBy("key").agg(sql.max("x").alias("most"))
        return frame.join(others, "key").select((x + sql.col("most")).alias("x"), "key")

    return {
        "filter": lambda frame: frame.where(key != rng.randrange(11)),
        "projection": lambda frame: frame.withColumn("x", x * 2 + sql.hour(sql.timestamp_seconds(key))),
        "udf": lambda frame: frame.withColumn("x", sql.udf(lambda value: value + 1, "double")(x)),
        "pandas": lambda frame: frame.mapInPandas(
            lambda rows: (each.sample(frac=1) for each in rows), "x double, key int"
        ),
        "explode": lambda frame: frame.select(sql.explode(sql.array(x, x + 1)).alias("x"), "key"),
        "union": lambda frame: frame.union(scan(spark, rng, folder)),
        "join": joined,
        "aggregate": lambda frame: frame.groupBy("key").agg(sql.sum("x").alias("x")).select("x", "key"),
        "window": lambda frame: frame.withColumn("x", x + sql.max(x).over(Window.partitionBy("key"))),
        "top": lambda frame: frame.orderBy("x", "key").limit(200),
        "cache": lambda frame: frame.cache(),
        "repartition": lambda frame: frame.repartition(rng.randint(1, 5)),
        "coalesce": lambda frame: frame.coalesce(2),
        # These depend on how the rows are cut, which Spark keeps the same only straight after a scan.
        "first: sample": lambda frame: frame.sample(0.6, seed=3),
        "first: random": lambda frame: frame.withColumn("x", x + sql.rand(5)),
        "first: partition": lambda frame: frame.withColumn("x", x + partition(key)),
    }


@pytest.mark.usefixtures("copies_forced")
@pytest.mark.parametrize(
    ("spark", "seed"),
    [*(("classic", seed) for seed in range(FRAMES)), *(("connect", -seed) for seed in range(1, 1 + FRAMES // 3))],
    indirect=["spark"],
)
def test_the_rows_and_their_mean_are_sparks(folder, spark, set_conf, seed):
    rng = random.Random(seed)
    settings = {key: rng.choice(SETTINGS[key]) for key in rng.sample(sorted(SETTINGS), 3)}
    settings.setdefault("spark.sql.legacy.timeParserPolicy", "LEGACY")
    for key, value in settings.items():
        set_conf(key, value)
    frame, known = scan(spark, rng, folder), steps(spark, rng, folder)
    chosen = rng.sample([name for name in known if ":" not in name], rng.choice([0, 1, 1, 2, 3]))
    if rng.random() < 0.3 and "coalesce" not in chosen:
        chosen.insert(0, rng.choice([name for name in known if ":" in name]))
    for name in chosen:
        frame = known[name](frame)
    layout = rng.choice(LAYOUTS)
    try:
        model = KMeans(k=1, featuresCols=["x", "key"], **layout).fit(frame)
        rows, *center = frame.agg(sql.count("*"), sql.avg("x"), sql.avg("key")).first()
        assert model.summary.rows == rows, (settings, chosen, layout)
        np.testing.assert_allclose(model.clusterCenters()[0], center, rtol=1e-9, err_msg=f"{settings, chosen, layout}")
    finally:
        spark.catalog.clearCache()
