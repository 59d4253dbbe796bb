"""Neyman's allocation among a call's rows, and a plan that meets calls it did not expect."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_qvpde import BudgetError
from qiskit_qvpde._devices.allotment import (
    LEAST_SHOTS,
    LEVELS,
    PlannedStep,
    ShotPlan,
    call_for,
    shared_out,
)

WEIGHTS = st.lists(st.floats(0, 1e6, allow_subnormal=False), min_size=1, max_size=30).map(np.array)


def call(weights):
    return call_for("u", [("key", len(weights), False)], [np.asarray(weights, float)])


def twirled(_, shots):
    return int(sum((-(-each // 32) * 32).sum() for each in shots))


@settings(derandomize=True, max_examples=100)
@given(WEIGHTS, st.integers(0, 2**61))
def test_a_total_is_spent_at_few_levels(weights, spare):
    total = LEAST_SHOTS * len(weights) + spare
    (shots,) = shared_out(call(weights), [weights], total)
    assert total - len(weights) < sum(shots.tolist()) <= total
    assert shots.min() >= LEAST_SHOTS
    assert len(set(shots)) <= LEVELS


@pytest.mark.parametrize("seed", range(5))
def test_the_variance_is_near_the_least_possible(seed):
    weights = np.random.default_rng(seed).lognormal(size=20)
    (shots,) = shared_out(call(weights), [weights], 10**6)
    assert np.sum(weights**2 / shots) < 1.15 * weights.sum() ** 2 / 10**6


@settings(derandomize=True, max_examples=50)
@given(st.lists(st.lists(WEIGHTS, max_size=4), min_size=1, max_size=6), st.integers(0, 10**6))
def test_no_sequence_of_calls_passes_the_total(steps, remaining):
    plan = ShotPlan([PlannedStep([call([1, 2])], {"u": 1.0})] * 3, 0.5, twirled, by_row=True)
    for index, step in enumerate(steps):
        plan.begin(index)
        for weights in step:
            try:
                remaining -= twirled(None, plan.allot(call(weights), remaining, twirled))
            except BudgetError:
                assert remaining < 32 * len(weights)
            assert remaining >= 0
