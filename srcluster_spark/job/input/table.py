"""What a command asks of a reader, and what it gets."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql

from srcluster_spark.engine.clock import Clock
from srcluster_spark.errors import InvalidInputError, listed
from srcluster_spark.spark.columns import holds_features, named, quoted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    columns: Sequence[str] = ()  # read as numbers, whatever they look like
    keep_originals: bool = False  # for passing the input through
    width: int | None = None  # of a vector, where a model fixes it
    clock: Clock = field(default_factory=Clock)

    def names(self, column: str) -> bool:
        return column.lower() in map(str.lower, self.columns)


@dataclass(frozen=True)
class Table:
    frame: DataFrame
    # For a column that was parsed from text: the hidden column of the frame that has it as it was written.
    originals: dict[str, str] = field(default_factory=dict)
    features: list[str] | None = None  # where the format says which they are

    def default_features(self, weight: str | None) -> list[str]:
        if self.features:
            return self.features
        weights = named(weight or "", self.frame.columns)
        fields = [each for each in self.frame.schema if each.name not in weights]
        features = [each.name for each in fields if holds_features(each.dataType)]
        others = listed(f'"{each.name}"' for each in fields if not holds_features(each.dataType))
        if not features:
            raise InvalidInputError(f"the input has no numeric column to cluster by{others and ', only ' + others}.")
        if others:
            log.info("not numeric, so not among the features: %s", others)
        return features

    def passed_through(self, as_numbers: Request) -> list[Column]:
        """The input's columns as they were written, but for those that `as_numbers` names."""
        hidden = set(self.originals.values())
        names = [name for name in self.frame.columns if name not in hidden]
        sources = [name if as_numbers.names(name) else self.originals.get(name, name) for name in names]
        return [sql.col(quoted(source)).alias(name) for source, name in zip(sources, names, strict=True)]


def hidden_name(index: int) -> str:
    return f"_srcluster_original_{index}"
