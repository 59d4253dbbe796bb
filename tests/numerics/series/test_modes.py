import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_qvpde._numerics.series.modes import PARITIES, Modes, analyze, synthesize

KINDS = ["fourier", "exponential", *PARITIES]


def table(kind, size, count):
    """The basis from the formulas in the docstring of Modes."""
    i, j = np.arange(count)[:, None], np.arange(size)
    x, turn = (j + 0.5) / size, 2 * np.pi * ((i + 1) // 2) * j / size
    functions = {
        "fourier": lambda: np.where((i % 2 == 0) & (i > 0), np.sin(turn), np.cos(turn)),
        "exponential": lambda: np.exp(
            2j * np.pi * np.where(2 * i < count, i, i - count) * j / size
        ),
        "cosine": lambda: np.cos(np.pi * i * x),
        "sine": lambda: np.sin(np.pi * (i + 1) * x),
        "quarter_wave": lambda: np.cos(np.pi * (i + 0.5) * x),
        "quarter_wave_sine": lambda: np.sin(np.pi * (i + 0.5) * x),
    }[kind]()
    return functions / np.linalg.norm(functions, axis=1, keepdims=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("size", "count"), [(2, 1), (2, 2), (16, 4), (16, 16)])
def test_functions_follow_their_formulas_and_are_orthonormal(kind, size, count):
    functions = Modes(kind, size, count).at(np.arange(size))
    assert np.allclose(functions, table(kind, size, count))
    assert np.allclose(functions @ functions.conj().T, np.eye(count))


@pytest.mark.parametrize("kind", PARITIES)
def test_ghost_points_follow_the_parities(kind):
    below, first, last, above = Modes(kind, 8, 8).at([-1, 0, 7, 8]).T
    assert np.allclose(below, PARITIES[kind][0] * first)
    assert np.allclose(above, PARITIES[kind][1] * last)


@pytest.mark.parametrize("kind", KINDS)
def test_a_large_axis_needs_no_table(kind):
    modes, expected = Modes(kind, 2**15, 64), table(kind, 2**15, 64)
    coefficients = np.random.default_rng(0).normal(size=(2, 64)) * np.array([[1], [1j]])
    assert not modes.is_small
    assert np.allclose(modes.synthesize(coefficients), coefficients @ expected)
    assert np.allclose(modes.analyze(coefficients @ expected), coefficients)


@pytest.mark.parametrize("kind", KINDS)
def test_other_amplitudes_apply_a_stencil(kind):
    modes, points = Modes(kind, 8, 4), np.arange(8)
    amplitudes = modes.amplitudes * (np.exp(1j * modes.wavenumbers) - 1)
    differences = modes.at(points + 1) - modes.at(points)
    assert np.allclose(modes.synthesize(np.eye(4), amplitudes), differences)
    assert np.allclose(modes.analyze(np.eye(8), amplitudes), differences.conj().T)


@given(st.sampled_from(KINDS), st.sampled_from(KINDS))
def test_product_bases(first, second):
    basis = (Modes(first, 8, 2), Modes(second, 4, 4))
    coefficients = np.random.default_rng(0).normal(size=(3, 2, 4))
    values = table(first, 8, 2).T @ coefficients @ table(second, 4, 4)
    assert np.allclose(synthesize(basis, coefficients), values)
    assert np.allclose(analyze(basis, values), coefficients)


def test_pickles_leave_the_tables_behind():
    modes = Modes("sine", 256, 64)
    modes.synthesize(np.ones(64))
    assert len(pickle.dumps(modes)) < 200
    assert pickle.loads(pickle.dumps(modes)) == modes


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [41, 61, 62])
def test_a_huge_axis_does_not_overflow(kind, n):
    # These lie where four points of a 16-point axis do, to within half a cell of the huge one.
    points = np.array([1, 5, 11, 15]) * 2 ** (n - 4) + (kind in PARITIES) * 2 ** (n - 5)
    values = Modes(kind, 2**n, 8).at(points) * 2 ** (n / 2 - 2)
    np.testing.assert_allclose(values, table(kind, 16, 8)[:, [1, 5, 11, 15]], atol=1e-10)
