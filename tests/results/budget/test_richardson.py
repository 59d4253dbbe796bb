"""Extrapolation and its ladders of steps, on sequences whose limit is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_qvpde._results.budget.ladders import rescaled
from qiskit_qvpde._results.budget.richardson import Extrapolation


def extrapolated(values, sizes=(4, 8, 16), nominal=2):
    return Extrapolation(sizes, np.array(values, float), nominal, np.abs)


@given(st.floats(0.6, 4), st.integers(2, 50), st.sampled_from([-3.0, 0.1]))
def test_a_power_law_gives_its_order_and_its_limit(order, first, factor):
    sizes = np.array([first, 2 * first - 1, 4 * first - 3])
    found = extrapolated(7 + factor * sizes**-order, sizes, nominal=4)
    error = factor * float(sizes[2]) ** -order
    assert found.order == pytest.approx(order, abs=0.01)
    assert abs(found.limit - 7) < 0.01 * abs(error)
    assert found.beyond(8 * sizes[2])[0] == pytest.approx(error / 8**order, rel=0.03)


def test_only_the_nominal_order_leaves_no_doubt():
    assert extrapolated([16, 4, 1]).doubt < 1e-3
    assert 0.1 < extrapolated([4, 2, 1]).doubt < 0.5
    assert extrapolated([16, 1, 1]).doubt > 1
    assert extrapolated([16, -4, 1]).doubt > 1


def test_growing_differences_leave_more_doubt_than_they_show():
    assert extrapolated([0, 0.01, 1]).doubt > 100


@given(st.integers(3, 40), st.integers(-2, 2), st.sampled_from([1, -1]))
def test_other_steps_keep_the_ends_the_events_and_the_grading(count, level, direction):
    times = direction * np.linspace(0, 1, count + 1) ** 2
    found = rescaled(times, [times[2]], level)
    assert {times[0], times[2], times[-1]} <= set(found)
    assert count * 2.0**level <= len(found) - 1 <= count * 2.0**level + 2
    assert (direction * np.diff(found) > 0).all()
    assert (np.diff(np.abs(np.diff(found[np.abs(found) >= abs(times[2])]))) > -1e-12).all()
