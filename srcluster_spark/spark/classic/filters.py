"""From a plan's filter to a condition that a task can repeat exactly. Any other is left to Spark."""

import math
from typing import Any

import numpy as np

from srcluster_spark.errors import UnsureError
from srcluster_spark.sources.conditions import Condition
from srcluster_spark.spark.classic.plans import items, type_of

_COMPARISONS = {
    "EqualTo": "=",
    "LessThan": "<",
    "LessThanOrEqual": "<=",
    "GreaterThan": ">",
    "GreaterThanOrEqual": ">=",
}
_WHOLE = ("tinyint", "smallint", "int", "bigint")
_EXACT = (*_WHOLE, "date", "timestamp", "timestamp_ntz", "boolean", "string")  # a string with no collation of its own
_WIDENINGS = {(narrow, wide) for index, narrow in enumerate(_WHOLE) for wide in (*_WHOLE[index:], "double")}
_WIDENINGS.add(("float", "double"))


def condition_of(expression: Any) -> Condition:
    kind, children = expression.nodeName(), list(items(expression.children()))
    if kind in ("And", "Or", "Not"):
        return Condition(kind.lower(), tuple(map(condition_of, children)))
    if kind in ("IsNull", "IsNotNull"):
        null = Condition("null", column=_column(children[0]))
        return null if kind == "IsNull" else Condition("not", (null,))
    if kind == "IsNaN":
        return Condition("nan", column=_column(children[0], casts=False))
    if kind == "AtLeastNNonNulls" and expression.n() == len(children):  # dropna
        faults = [Condition("null", column=_column(each)) for each in children]
        faults += [Condition("nan", column=_column(each, casts=False)) for each in children if _is_fraction(each)]
        return Condition("not", (Condition("or", tuple(faults)),))
    if kind == "AttributeReference":
        return Condition("=", column=_column(expression), values=(True,))
    if kind in _COMPARISONS:
        sign = _COMPARISONS[kind]
        if children[0].nodeName() == "Literal":
            children, sign = children[::-1], sign.translate(str.maketrans("<>", "><"))
        return Condition(sign, column=_column(children[0]), values=(_literal(children[1]),))
    if kind in ("In", "InSet") and (of := type_of(children[0])) in _EXACT:
        listed = [_value(each, of) for each in items(expression.hset().toList())] if kind == "InSet" else []
        if values := (*listed, *map(_literal, children[1:])):
            return Condition("in", column=_column(children[0]), values=values)
    raise UnsureError(f"a filter has {kind}")


def _column(expression: Any, *, casts: bool = True) -> str:
    if casts and expression.nodeName() == "Cast" and (type_of(expression.child()), type_of(expression)) in _WIDENINGS:
        return _column(expression.child(), casts=False)
    if expression.nodeName() != "AttributeReference":
        raise UnsureError(f"a filter has {expression.nodeName()}")
    return str(expression.name())


def _literal(expression: Any) -> object:
    if expression.nodeName() != "Literal":
        raise UnsureError("a filter compares a column with more than a constant")
    return _value(expression.value(), type_of(expression))


def _value(value: Any, kind: str) -> object:
    if value is not None:
        if kind in ("float", "double") and not math.isnan(value):
            return float(np.float32(value) if kind == "float" else value)  # py4j sends a float as its digits
        if kind == "string" and "\ufffd" not in (text := str(value.toString())):
            return text
        if kind in _EXACT and kind != "string":
            return value
    raise UnsureError(f"a filter compares with a null, a NaN or a {kind}")


def _is_fraction(expression: Any) -> bool:
    return type_of(expression) in ("float", "double")
