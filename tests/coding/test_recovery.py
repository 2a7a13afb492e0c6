from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from srcluster_spark.coding.assignment import cyclic, repetition
from srcluster_spark.coding.recovery import Blocks, HolderCounts, least_delta
from tests.data import cost, objectives, seeds, weighted


def recover(matrix, lost):
    alive = np.isin(np.arange(len(matrix.holds)), np.delete(matrix.group_of, list(lost)))
    return Blocks(matrix.holds, np.ones(matrix.holds.shape[1]), counted=True).recover(alive)


def covering_matrix(rng, workers, blocks):
    holds = rng.random((workers, blocks)) < 0.4
    holds[rng.integers(workers, size=blocks), np.arange(blocks)] = True
    return holds


def test_a_chain_of_two_workers_counts_their_shared_block_twice():
    weights, delta = least_delta(np.array([[1, 1, 0], [0, 1, 1]], dtype=bool))
    assert (weights.tolist(), delta) == ([1, 1], 1)


def test_a_triangle_is_recovered_by_halves():
    weights, delta = least_delta(np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]], dtype=bool))
    assert (weights.tolist(), delta) == (pytest.approx([0.5] * 3), 0)


@pytest.mark.parametrize(
    ("scheme", "copies", "exact"),
    [
        # Repetition fails when a whole group is lost. Cyclic needs one residue class mod `copies` to be whole.
        (repetition, 2, [12, 66 - 6, 220 - 6 * 10]),
        (repetition, 3, [12, 66, 220 - 4]),
        (cyclic, 2, [12, 2 * 15, 2 * 20]),
        (cyclic, 3, [12, 66, 220 - 4**3]),
    ],
)
def test_the_patterns_recovered_exactly_are_those_that_counting_predicts(scheme, copies, exact):
    matrix = scheme(12, copies)
    outcomes = [[recover(matrix, lost) for lost in combinations(range(12), count)] for count in (1, 2, 3)]
    assert [sum(each.coverage == 1 and each.delta == 0 for each in row) for row in outcomes] == exact


@given(seeds, st.integers(1, 14), st.sampled_from([1, 5, 30, 5000]))
def test_delta_is_that_of_the_whole_linear_program_in_another_form(seed, workers, blocks):
    holds = covering_matrix(np.random.default_rng(seed), workers, blocks)
    weights, delta = least_delta(holds)
    # Maximise the least total m subject to every total ≤ 1; then δ = 1 / m − 1.
    columns = np.unique(holds.T, axis=0).astype(float)
    ones = np.ones((len(columns), 1))
    bounds = np.vstack([np.hstack([columns, 0 * ones]), np.hstack([-columns, ones])])
    best = linprog([0] * workers + [-1], bounds, np.concatenate([ones, 0 * ones]).ravel(), method="highs-ipm")
    assert delta == pytest.approx(-1 / best.fun - 1, abs=1e-6)
    assert weights.min() >= 0
    assert (weights @ holds).min() >= 1 - 1e-12
    assert (weights @ holds).max() <= 1 + delta + 1e-8


@given(seeds, st.integers(1, 8), objectives)
def test_the_weighted_costs_of_the_workers_sandwich_the_true_cost(seed, workers, objective):
    rng = np.random.default_rng(seed)
    data = weighted(rng.standard_t(2, (40, 3)), rng.lognormal(0, 2, 40))
    centers = rng.normal(size=(3, 3))
    holds = covering_matrix(rng, workers, len(data))
    weights, delta = least_delta(holds)
    combined = sum(b * cost(data[rows], centers, objective) for b, rows in zip(weights, holds, strict=True))
    assert 1 - 1e-9 <= combined / cost(data, centers, objective) <= 1 + delta + 1e-8


def test_coverage_counts_rows_and_not_blocks():
    columns = Blocks(np.eye(3, dtype=bool), np.array([70.0, 30.0, 0.0]), counted=True)
    assert columns.recover(np.array([False, True, True])).coverage == 0.3
    assert columns.recover(np.array([True, True, False])).coverage == 1


@given(seeds, st.integers(0, 3))
def test_the_uniform_vector_keeps_its_promise_when_counted_workers_fall_silent(seed, silent):
    rng = np.random.default_rng(seed)
    holds = rng.random((12, 300)) < rng.uniform(0.2, 0.9)
    answered = np.arange(12) >= silent
    sizes = np.bincount(holds.sum(axis=0), minlength=13).astype(float)
    found = HolderCounts(np.ones(12, dtype=bool), sizes).recover(answered)
    totals = found.weights @ holds
    assert totals[totals > 0].min() >= 1 - 1e-12
    assert totals.max() <= 1 + found.delta + 1e-12
    assert found.coverage < 1 or totals.all()
    assert found.coverage == pytest.approx(np.mean(totals > 0), abs=0.08 if silent else 1e-12)
