import numpy as np
import pyarrow as pa
import pytest

from srcluster_spark import InvalidInputError
from srcluster_spark.sources.decoding import Decoder, RowFormat

NAN, INF = float("nan"), float("inf")
VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def dense(*values):
    return {"type": 1, "values": list(values)}


def sparse(size, entries):
    return {"type": 0, "size": size, "indices": list(entries), "values": list(entries.values())}


def decode(*columns, weights=None, skip=False, **more):
    names = tuple("abc"[: len(columns)])
    decoder = Decoder(RowFormat(names, None if weights is None else "w", skip, **more))
    ((data, valid),) = decoder.decode([*columns, *([] if weights is None else [pa.array(weights, pa.float64())])])
    return data.points.tolist(), valid.tolist()


def test_numbers_arrays_and_vectors_are_laid_side_by_side():
    arrays = pa.array([[1, 2], [3, 4]], pa.list_(pa.float32()))
    vectors = pa.array([sparse(3, {2: 5.0}), dense(6.0, 7.0, 8.0)], VECTOR)
    assert decode(pa.array([0.5, 9.0]), arrays, vectors)[0] == [[0.5, 1, 2, 0, 0, 5], [9, 3, 4, 6, 7, 8]]


def test_a_slice_of_a_batch_gives_its_own_rows():
    rows = [dense(9.0, 9.0), None, sparse(2, {0: 1.0}), None, dense(2.0, 3.0), sparse(2, {}), dense(9.0, 9.0)]
    assert decode(pa.array(rows, VECTOR).slice(2, 4), skip=True) == (
        [[1, 0], [2, 3], [0, 0]],
        [True, False, True, True],
    )


def test_skipping_leaves_out_every_kind_of_invalid_row():
    arrays = pa.array([[1.0], None, [None], [NAN], [-INF], [2.0], [3.0], [4.0]])
    assert decode(arrays, weights=[1, 1, 1, 1, 1, None, NAN, 0], skip=True)[0] == [[1], [4]]


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (pa.array([1.0, None]), 'column "a" is null'),
        (pa.array([[1.0], None]), "null"),
        (pa.array([[1.0], [None]]), "null"),
        (pa.array([None], VECTOR), "null"),
        (pa.array([1.0, NAN]), "NaN"),
        (pa.array([sparse(2, {1: INF})], VECTOR), "infinity"),
    ],
)
def test_an_invalid_value_is_named(column, words):
    with pytest.raises(InvalidInputError, match=words):
        decode(column)


@pytest.mark.parametrize(
    ("column", "weights", "words"),
    [
        (pa.array([[1.0], [1.0, 2.0]]), None, "length 2 where length 1"),
        (pa.array([dense(1.0), sparse(4, {})], VECTOR), None, "length 4 where length 1"),
        (pa.array([[]], pa.list_(pa.float64())), None, "length 0"),
        (pa.array([1.0]), [-2], r"negative weight \(-2\)"),
        (pa.array([1e200]), None, "too large"),
    ],
)
def test_what_is_no_missing_value_is_refused_even_when_skipping(column, weights, words):
    with pytest.raises(InvalidInputError, match=words):
        decode(column, weights=weights, skip=True)


def test_cosine_rows_get_length_one_and_a_row_of_zeros_is_invalid():
    rows = pa.array([[3.0, 4.0], [0.0, 0.0]])
    assert decode(rows, skip=True, unit_length=True) == ([[0.6, 0.8]], [True, False])
    with pytest.raises(InvalidInputError, match="all zeros"):
        decode(rows, unit_length=True)


def test_wide_sparse_rows_stay_sparse_beside_dense_and_null_ones():
    width = 5000
    rows = [dense(*[9.0] * width), sparse(width, {7: 1.0, 4999: 2.0}), None, dense(*range(width)), sparse(width, {})]
    decoder = Decoder(RowFormat(("a", "b"), None, skip_invalid=True))
    ((data, valid),) = decoder.decode([pa.array(rows, VECTOR).slice(1), pa.array([3.0, 4.0, 5.0, 6.0])])
    expected = np.zeros((3, width + 1))
    expected[0, [7, 4999]], expected[1, :width], expected[:, width] = [1, 2], range(width), [3, 5, 6]
    assert valid.tolist() == [True, False, True, True]
    assert data.points.nnz <= width + 5
    assert np.array_equal(data.points.toarray(), expected)
