"""Every construction gives the outcomes that the series' own formulas predict."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector

from qiskit_qvpde._numerics.series.modes import Modes
from qiskit_qvpde._numerics.simulator.skeleton import ELEMENTARY, circuit_of, count_cx
from qiskit_qvpde.library._preparation import constructions, shallowest

WALLED = ["cosine", "sine", "quarter_wave", "quarter_wave_sine"]


def table(modes):
    i, j = np.arange(modes.count)[:, None], np.arange(modes.size)
    x, turn = np.pi * (j + 0.5) / modes.size, 2 * np.pi * j / modes.size
    rows = {
        "fourier": np.cos((i + 1) // 2 * turn - np.pi / 2 * ((i > 0) & (i % 2 == 0))),
        "exponential": np.exp(1j * np.where(2 * i < modes.count, i, i - modes.count) * turn),
        "cosine": np.cos(i * x),
        "sine": np.sin((i + 1) * x),
        "quarter_wave": np.cos((i + 0.5) * x),
        "quarter_wave_sine": np.sin((i + 0.5) * x),
    }[modes.kind]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def chances(bases, coefficients):
    states = []
    for basis, values in zip(bases, coefficients, strict=True):
        for modes in basis:
            values = np.tensordot(values, table(modes), (0, 0))
        states.append(values.ravel() / np.linalg.norm(values))
    if len(states) == 1:
        return abs(states[0]) ** 2
    return abs(np.c_[states[0] + states[1], states[0] - states[1]].ravel()) ** 2 / 4


def check(preparation, coefficients):
    (angles,) = preparation.angles([each[None] for each in coefficients])
    ops = preparation.ops(angles)
    assert len(angles) == preparation.num_angles
    assert count_cx(ops) == preparation.num_cx
    assert {op.name for op in ops} <= set(ELEMENTARY)
    found = Statevector(circuit_of(ops, preparation.width)).probabilities()
    np.testing.assert_allclose(found, chances(preparation.bases, coefficients), atol=2e-7)


@st.composite
def some_bases(draw):
    num_states, num_axes, axes = draw(st.integers(1, 2)), draw(st.integers(1, 2)), []
    for _ in range(num_axes):
        size = 2 ** draw(st.integers(1, 5 if num_axes == 1 else 2))
        kinds = st.sampled_from(draw(st.sampled_from([WALLED, ["fourier", "exponential"]])))
        axes.append([Modes(draw(kinds), size, draw(st.integers(1, size))) for _ in range(2)])
    return tuple(zip(*axes, strict=True))[:num_states]


@settings(max_examples=80, deadline=None, derandomize=True)
@given(some_bases(), st.booleans(), st.integers(0, 99))
def test_every_construction_is_exact(bases, is_real, seed):
    rng, coefficients = np.random.default_rng(seed), []
    is_real &= all(modes.is_real for basis in bases for modes in basis)
    for basis in bases:
        real, imaginary = rng.normal(size=(2, *(modes.count for modes in basis)))
        coefficients.append(real if is_real else real + 1j * imaginary)
    for preparation in constructions(bases, is_real):
        check(preparation, coefficients)


@pytest.mark.parametrize(("n", "most"), [(4, 19), (5, 40), (12, 90), (40, 290)])
def test_two_real_series_take_few_gates(n, most):
    basis = (Modes("fourier", 2**n, 15),)
    assert shallowest((basis, basis), True).num_cx <= most


def test_unlike_kinds_share_a_transform_on_a_huge_grid():
    bases = (Modes("sine", 2**30, 4),), (Modes("cosine", 2**30, 5),)
    assert shallowest(bases, True).num_cx < 350


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_a_few_qubits_are_loaded_along_a_line_even_near_a_product_state(n, is_real):
    basis, rng = (Modes("fourier", 2**n, 2**n),), np.random.default_rng(n)
    preparation = shallowest((basis, basis), is_real)
    for size in (0, 1e-2, 1e-4):
        nearly_uniform = np.eye(2**n)[0] + size * rng.normal(size=(2, 2**n))
        check(preparation, list(nearly_uniform * (1 if is_real else np.array([[1], [1j]]))))
    gates = preparation.ops(np.zeros(preparation.num_angles))
    assert len({frozenset(op.qubits) for op in gates if op.name == "cx"}) == n


def test_a_last_digit_of_the_state_leaves_its_angles_as_they_are():
    basis, rng = (Modes("fourier", 16, 15),), np.random.default_rng(0)
    a, b = rng.normal(size=(2, 10, 15)) * 0.4 ** np.arange(15)
    angles = shallowest((basis, basis), True).angles
    assert np.array_equal(angles([a, b]), angles([a + 2e-16 * rng.normal(size=a.shape), b]))
