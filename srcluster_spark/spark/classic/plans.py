"""Tells from Spark's physical plan how its rows may be read. What is not listed here is left to Spark's action."""

import re
from collections.abc import Iterator
from enum import IntEnum
from functools import cache
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark import SparkContext


class Reach(IntEnum):
    WHOLE = 0  # all at once, by an action
    PARTITIONS = 1  # a task for each, which has its number. To run one again is what Spark's speculation does
    RUNS = 2  # any partitions in one task, any number of times


DELTA_FORMAT = "org.apache.spark.sql.delta.DeltaParquetFileFormat"
ICEBERG_SCAN = "org.apache.iceberg.spark.source.SparkBatchQueryScan"
_LISTINGS = ("InMemoryFileIndex", "CatalogFileIndex", "MetadataLogFileIndex")
_ROW_WISE = "WholeStageCodegen InputAdapter ColumnarToRow RowToColumnar Project Filter Generate Union Range"
_ROW_WISE += " LocalTableScan OneRowRelation AdaptiveSparkPlan InMemoryTableScan"
_NARROW = "BatchEvalPython ArrowEvalPython MapInPandas MapInArrow PythonMapInArrow Sample Sort Coalesce RDDScan"
_NARROW += " BatchScan HiveTableScan FileSourceScan"
# A cache is computed once, and again only where it is lost.
_CACHED = "HashAggregate ObjectHashAggregate SortAggregate Sort Window WindowGroupLimit Expand ShuffleExchange"
_CACHED += " BroadcastExchange BroadcastHashJoin SortMergeJoin ShuffledHashJoin BroadcastNestedLoopJoin"
_SPARKS_OWN = ("org.apache.spark.sql.catalyst.", "org.apache.spark.sql.execution.", "org.apache.spark.ml.linalg.")
_MLLIB = ("org.apache.spark.ml.", "org.apache.spark.sql.ml.")
_FORMATS = ("org.apache.spark.sql.execution.datasources.", "org.apache.spark.ml.source.", "org.apache.spark.sql.avro.")
_SAME_IN_ANY_TASK = ("SparkPartitionID", "InputFileName")  # though Spark calls them nondeterministic


def kind_of(node: Any) -> str:
    return str(node.getClass().getSimpleName()).removesuffix("Exec")


def type_of(expression: Any) -> str:
    return str(expression.dataType().simpleString())


def items(sequence: Any) -> Iterator[Any]:
    return (sequence.apply(index) for index in range(sequence.size()))


def nodes(plan: Any) -> Iterator[tuple[str, Any]]:
    """With their kinds; not those that fill a cache."""
    kind = kind_of(plan)
    yield kind, plan
    for child in [plan.initialPlan()] if kind == "AdaptiveSparkPlan" else items(plan.children()):
        yield from nodes(child)


def reach_of(plan: Any, *, is_cached: bool = False) -> Reach:
    steps = list(nodes(plan))
    reach = min(_of_step(kind, node, is_cached=is_cached) for kind, node in steps)
    return reach and min(reach, _of_expressions(plan, [node for _, node in steps]))


def has_cold_shuffle(plan: Any) -> bool:
    """Whether a cache that has yet to be filled needs a shuffle for that."""
    for cache_ in (node.relation().cacheBuilder() for kind, node in nodes(plan) if kind == "InMemoryTableScan"):
        filler = cache_.cachedPlan()
        if not cache_.isCachedColumnBuffersLoaded() and (reach_of(filler) is Reach.WHOLE or has_cold_shuffle(filler)):
            return True
    return False


def _of_step(kind: str, node: Any, *, is_cached: bool) -> Reach:
    if kind == "InMemoryTableScan":
        return max(Reach.PARTITIONS, reach_of(node.relation().cacheBuilder().cachedPlan(), is_cached=True))
    if kind in _ROW_WISE.split() or (is_cached and kind in _CACHED.split()):
        return Reach.RUNS
    if (kind == "FileSourceScan" and is_fixed_scan(node)) or is_iceberg(node):
        return Reach.RUNS
    if kind == "Coalesce" and kind_of(node.collectLeaves().head()) == "LocalTableScan" and node.numPartitions() == 1:
        return Reach.RUNS
    if kind == "RDDScan" and (node.rdd().isBarrier() or "+-(" in node.rdd().toDebugString()):  # it has a shuffle
        return Reach.WHOLE
    if "MapIn" in kind and node.isBarrier():
        return Reach.WHOLE
    return Reach.PARTITIONS if kind in _NARROW.split() else Reach.WHOLE


def is_fixed_scan(scan: Any) -> bool:
    """Of files in one of Spark's own formats with no table format's log over them, or of one snapshot of Delta's."""
    relation = scan.relation()
    form, listing = relation.fileFormat().getClass().getName(), kind_of(relation.location())
    return (
        listing == "PreparedDeltaFileIndex"
        if form == DELTA_FORMAT
        else form.startswith(_FORMATS) and listing in _LISTINGS
    )


def is_iceberg(node: Any) -> bool:
    return (
        kind_of(node) == "BatchScan"
        and node.scan().getClass().getName() == ICEBERG_SCAN
        and node.runtimeFilters().isEmpty()
    )


def _of_expressions(plan: Any, steps: list[Any]) -> Reach:
    try:
        classes = set(re.findall(r'"class":"([^"]+)"', plan.toJSON()))  # far quicker than a call for each
    except Py4JJavaError:
        return Reach.WHOLE
    reach = min(map(_of_class, classes))
    if any(name.endswith(".ScalaUDF") for name in classes) and not all(map(_calls_only_mllib, steps)):
        return Reach.WHOLE
    return reach


@cache
def _of_class(name: str) -> Reach:
    simple = name.rpartition(".")[2]
    if not name.startswith(_SPARKS_OWN) or re.search("Subquery(?!Alias)|DynamicPruning|BloomFilter", simple):
        return Reach.WHOLE
    view: Any = SparkContext._jvm
    load = view.org.apache.spark.util.Utils.getSparkClassLoader().loadClass
    is_random = load("org.apache.spark.sql.catalyst.expressions.Nondeterministic").isAssignableFrom(load(name))
    return Reach.PARTITIONS if "Python" in simple or (is_random and simple not in _SAME_IN_ANY_TASK) else Reach.RUNS


def _calls_only_mllib(step: Any) -> bool:
    """A Scala function is known by the class that defines it."""
    view: Any = SparkContext._jvm
    pattern = view.org.apache.spark.sql.catalyst.trees.TreePattern.SCALA_UDF()
    waiting = list(items(step.expressions()))
    while waiting:
        if (expression := waiting.pop()).containsPattern(pattern):
            if kind_of(expression) == "ScalaUDF" and not expression.function().getClass().getName().startswith(_MLLIB):
                return False
            waiting += items(expression.children())
    return True
