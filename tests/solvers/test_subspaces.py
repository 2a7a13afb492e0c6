import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from srcluster_spark.solvers.subspaces.alternation import FlatSpec
from srcluster_spark.solvers.subspaces.sensitivity import sample_for_subspaces, solve_subspaces
from tests.data import flat_cost, planted_flats, seeds, weighted


def test_two_crossing_lines_are_found_exactly():
    steps = np.arange(1.0, 9)[:, None]
    data = weighted(np.vstack([steps * [1, 0] - [4.5, 0], steps * [1, 1] - 4.5]))
    flats = solve_subspaces(data, FlatSpec(2, 1, affine=True), np.random.default_rng(0))
    assert sorted(np.abs(flats.bases[:, :, 0]).tolist()) == [pytest.approx([0.5**0.5] * 2), pytest.approx([1, 0])]


@settings(max_examples=12)
@given(seeds, st.booleans(), st.integers(1, 3))
def test_planted_flats_of_uneven_sizes_are_recovered(seed, affine, rank):
    points, labels, planted = planted_flats([2000, 300, 40], rank, 8, seed, affine=affine)
    flats = solve_subspaces(weighted(points), FlatSpec(3, rank, affine), np.random.default_rng(seed))
    assert flat_cost(weighted(points), flats.points, flats.bases) <= planted
    assert adjusted_rand_score(labels, flats.nearest(points)[0]) > 0.9
    assert flats.points.any() == affine


@settings(max_examples=12)
@given(seeds)
def test_a_sample_keeps_the_cost_of_good_and_bad_flats(seed):
    rng = np.random.default_rng(seed)
    points, labels, _ = planted_flats([20_000, 2000, 100], 2, 6, seed)
    data, spec = weighted(points, rng.lognormal(0, 1, len(points))), FlatSpec(3, 2, affine=True)
    sample = sample_for_subspaces(data, 2700, rng, spec)
    assert len(sample) <= 2700
    assert sample.weights.sum() == pytest.approx(data.weights.sum())
    true = [spec.fit(data[labels == index]) for index in range(3)]
    careless = [spec.fit(data[rng.integers(len(data), size=4)]) for _ in range(3)]
    for flats in (true, true[:2], true[1:], careless):
        assert flat_cost(sample, *zip(*flats, strict=True)) == pytest.approx(
            flat_cost(data, *zip(*flats, strict=True)), rel=0.15
        )


def test_fewer_points_than_the_flats_need_cost_nothing():
    data = weighted([[1, 2, 3, 4], [1, 2, 3, 4], [0, 0, 1, 0]])
    flats = solve_subspaces(data, FlatSpec(3, 3, affine=True), np.random.default_rng(0))
    assert flat_cost(data, flats.points, flats.bases) == pytest.approx(0, abs=1e-20)
    assert all(basis.T @ basis == pytest.approx(np.eye(3)) for basis in flats.bases)
