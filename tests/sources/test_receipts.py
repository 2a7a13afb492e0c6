import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from srcluster_spark.coding.dealing import Span
from srcluster_spark.sources.receipts import Receipt, receipt_of
from tests.data import seeds
from tests.sources.test_decoding import VECTOR, dense, sparse


def receipt(points, cuts=(), *, spot_check=False):
    """Of two plain columns and an array, in batches."""
    total = Receipt()
    for part in np.split(points, sorted(cuts)):
        columns = [pa.array(part[:, 0]), pa.array(part[:, 1]), pa.array(list(part[:, 2:]), pa.list_(pa.float64()))]
        total += receipt_of(Span(0, total.rows, len(part)), columns, spot_check=spot_check) if len(part) else Receipt()
    return total


def some_points(seed, rows=500):
    return np.random.default_rng(seed).normal(size=(rows, 5)) * [1e9, 1e-9, 1, 1e30, 1]


@given(seeds, st.lists(st.integers(0, 500)), st.booleans())
def test_batches_and_rounding_make_no_difference(seed, cuts, spot_check):
    points = some_points(seed)
    rounded = points * (1 + np.random.default_rng(seed).normal(0, 1e-14, points.shape))
    assert receipt(points, spot_check=spot_check).has_same_order(receipt(rounded, cuts, spot_check=spot_check))


@given(seeds, st.integers(0, 499), st.integers(0, 4))
def test_one_changed_value_shows_at_any_scale(seed, row, column):
    points, changed = some_points(seed), some_points(seed)
    changed[row, column] *= 1.0001
    assert not receipt(points).has_same_rows(receipt(changed))


@given(seeds)
def test_another_order_is_the_same_rows_but_one_column_in_another_order_is_not(seed):
    points = some_points(seed)
    assert receipt(points).has_same_rows(receipt(points[::-1]))
    assert not receipt(points).has_same_order(receipt(points[::-1]))
    assert not receipt(points).has_same_rows(receipt(np.column_stack([points[::-1, 0], points[:, 1:]])))


def test_an_array_and_both_kinds_of_vector_agree_and_a_null_is_no_zero():
    def of(column):
        return receipt_of(Span(0, 0, 2), [column], spot_check=False)

    arrays = of(pa.array([[0, 2.5, -0.0], [1, 0, 0]], pa.list_(pa.float32())))
    assert arrays.has_same_order(of(pa.array([sparse(3, {1: 2.5}), dense(1, 0, 0)], VECTOR)))
    assert not of(pa.array([None, dense(1)], VECTOR)).has_same_rows(of(pa.array([dense(0), dense(1)], VECTOR)))
