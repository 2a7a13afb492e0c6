"""The Params that estimators share with their models, and their getters and setters."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, TypedDict

from pyspark.ml.param import Param, Params

from srcluster_spark.errors import InvalidInputError
from srcluster_spark.settings import SETTINGS, Settings

_ALTERNATIVE = {"featuresCol": "featuresCols", "featuresCols": "featuresCol"}


class ClusteringArguments(TypedDict, total=False):
    """The keyword arguments of the estimators, for editors and type checkers."""

    k: int
    featuresCol: str
    featuresCols: Sequence[str] | None
    predictionCol: str
    distanceCol: str | None
    weightCol: str | None
    handleInvalid: str
    distanceMeasure: str
    seed: int | None
    summaryType: str
    summarySize: int | None
    workers: int | None
    replication: float
    scheme: str
    assignment: Sequence[Sequence[int]] | None
    placement: str
    delta: float
    deadline: float | None
    minCoverage: float
    dropWorkers: Sequence[int] | None
    dropCount: int
    dropRate: float
    executors: int | None
    dropExecutors: Sequence[int] | None


def plain_param(name: str, meaning: str, default: object = None) -> Param[Any]:
    param: Param[Any] = Param(Params._dummy(), name, meaning)
    vars(param)["default"] = default
    return param


def _setting(name: str) -> Param[Any]:
    setting = SETTINGS[name]
    param = plain_param(name, setting.meaning, setting.default)

    def to_plain(value: object) -> object:
        # NumPy values become ones that JSON can store. As in MLlib, a bad value is refused by fit, not here.
        plain = setting.rule.convert(value)
        return value if plain is None else plain

    param.typeConverter = to_plain
    return param


class WithAccessors(Params):
    """Gives each Param of a subclass its default, and the getter and setter that MLlib would have."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, param in list(vars(cls).items()):
            if isinstance(param, Param):
                for verb, accessor in (("get", _getter(name)), ("set", _setter(name))):
                    accessor.__name__ = f"{verb}{name[0].upper()}{name[1:]}"
                    accessor.__doc__ = f"{verb.title()} {name}: {param.doc}."
                    setattr(cls, accessor.__name__, accessor)

    def __init__(self) -> None:
        super().__init__()
        defaults = {param.name: vars(param)["default"] for param in self.params}
        self._setDefault(**{name: value for name, value in defaults.items() if value is not None})

    def _value(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def _assign(self, values: dict[str, Any]) -> Self:
        """None restores a default."""
        for name, value in values.items():
            if not self.hasParam(name):
                raise TypeError(f"{type(self).__name__} got an unexpected keyword argument {name!r}")
            other = _ALTERNATIVE.get(name)
            if other and value is not None:
                if values.get(other) is not None:
                    raise InvalidInputError(f"give either `{name}` or `{other}`, not both.")
                self.clear(self.getParam(other))
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _settings(self) -> Settings:
        return Settings.from_params({name: self._value(name) for name in SETTINGS if self.hasParam(name)})

    if TYPE_CHECKING:

        def __getattr__(self, accessor: str) -> Callable[..., Any]: ...


def _getter(name: str) -> Callable[..., Any]:
    return lambda self: self._value(name)


def _setter(name: str) -> Callable[..., Any]:
    return lambda self, value: self._assign({name: value})


class ClusteringParams(WithAccessors):
    k = _setting("k")
    featuresCol = _setting("featuresCol")
    featuresCols = _setting("featuresCols")
    predictionCol = plain_param("predictionCol", "column that transform adds with each row's cluster", "prediction")
    distanceCol = plain_param("distanceCol", "column that transform adds, if set, with each row's distance")
    weightCol = _setting("weightCol")
    handleInvalid = _setting("handleInvalid")
    distanceMeasure = _setting("distanceMeasure")
    seed = _setting("seed")
    summaryType = _setting("summaryType")
    summarySize = _setting("summarySize")
    workers = _setting("workers")
    replication = _setting("replication")
    scheme = _setting("scheme")
    assignment = _setting("assignment")
    placement = _setting("placement")
    delta = _setting("delta")
    deadline = _setting("deadline")
    minCoverage = _setting("minCoverage")
    dropWorkers = _setting("dropWorkers")
    dropCount = _setting("dropCount")
    dropRate = _setting("dropRate")
    executors = _setting("executors")
    dropExecutors = _setting("dropExecutors")
