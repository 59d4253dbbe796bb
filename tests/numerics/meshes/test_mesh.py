import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_qvpde import Axis, Dirichlet, Grid
from qiskit_qvpde._numerics.meshes.extension import extended
from qiskit_qvpde._numerics.meshes.gauss import GaussLine
from qiskit_qvpde._numerics.meshes.lines import PeriodicLine
from qiskit_qvpde._numerics.meshes.mesh import Mesh
from qiskit_qvpde._numerics.stencil import Stencil
from qiskit_qvpde._problem.formulas import coordinate
from qiskit_qvpde._states.known_function import KnownFunction

SIZE = 512
GAUSS = Mesh((GaussLine(SIZE, 48, 3),))
X = coordinate("x")
WALLS = Grid(x=Axis(0, 1, 40, Dirichlet(0)))


@st.composite
def stencils(draw):
    kind = draw(st.sampled_from(["first", "second", "step", "mean"]))
    sign = 1 if kind == "second" else draw(st.sampled_from([1, -1]))
    stencil, signs = Stencil(-1, kind, sign / SIZE), st.sampled_from([1, -1, 0])
    return stencil.between_walls(draw(signs), draw(signs)) if draw(st.booleans()) else stencil


def smooth(positions, rate, phase):
    return np.exp(positions / SIZE) * np.cos(rate * positions / SIZE + phase)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(stencils(), min_size=1, max_size=2), st.floats(0, 12), st.floats(0.1, 1.4))
def test_sums_after_stencils_are_those_of_the_whole_grid(chain, rate, phase):
    points, (positions,) = np.arange(SIZE), GAUSS.positions
    whole = smooth(points, rate, phase)
    for stencil in chain:
        whole = stencil.matrix(SIZE) @ whole
    held = GAUSS.differenced(smooth(positions, rate, phase), tuple(chain))
    size = np.linalg.norm(whole)
    assert GAUSS.norm(held) == pytest.approx(size, rel=1e-6)
    overlap = GAUSS.total(held * smooth(positions, 5, 1))
    assert overlap == pytest.approx(whole @ smooth(points, 5, 1), abs=1e-5 * size)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(stencils(), st.integers(0, 99))
def test_the_transpose_is_one(stencil, seed):
    rng, (positions,) = np.random.default_rng(seed), GAUSS.positions
    right, left = smooth(positions, 7, 0.3), rng.normal(size=GAUSS.shape)
    right[-6:] += rng.normal(size=6)
    forward = left @ GAUSS.differenced(right, (stencil,))
    assert GAUSS.transposed(left, (stencil,)) @ right == pytest.approx(forward, rel=1e-6)


@pytest.mark.parametrize("line", [GaussLine(2**40, 60, 1), PeriodicLine(2**40, 31)], ids=repr)
def test_a_second_difference_on_a_trillion_points_keeps_its_digits(line):
    mesh, wave = Mesh((line,)), np.sin(6 * np.pi * line.positions / line.size + 1)
    second = mesh.differenced(wave, (Stencil(-1, "second", 1 / line.size),))
    np.testing.assert_allclose(second, -36 * np.pi**2 * wave, atol=1e-6)


def test_a_small_spike_outlasts_two_large_ones_that_cancel():
    base, terms = np.ones(GAUSS.shape), []
    for spike in (3e9, 1e24, -1e24 * (1 + 2e-16)):
        terms.append(base + spike * (np.arange(len(base)) == len(base) - 1))
    assert GAUSS.summed(terms)[-2:] == pytest.approx([3, 3e9 + 3], rel=1e-12)


def test_a_few_small_waves_follow_a_line_between_walls():
    line = GaussLine(2**40, 48, 1)
    turns, coefficients = extended(line, 1 + line.positions / line.size, True)
    x = np.linspace(0, 1, 50)
    np.testing.assert_allclose(
        np.exp(0.5j * np.pi * np.outer(x, turns)) @ coefficients, 1 + x, 1e-5
    )
    assert len(turns) < 64
    assert np.abs(coefficients).sum() < 4


@pytest.mark.parametrize(
    ("formula", "is_missed"),
    [
        (sympy.sin(200 * X), False),
        (sympy.exp(-1000 * (X - 0.3) ** 2), False),
        (sympy.Heaviside(X - 0.4), True),
        (1 + sympy.exp(-1e14 * (X - 0.3) ** 2), True),
        (sympy.Heaviside(X - 0.3) * sympy.Heaviside(0.3000001 - X), True),
    ],
    ids=str,
)
def test_a_survey_says_what_its_probes_miss(formula, is_missed):
    assert (KnownFunction(formula, WALLS).survey({}).missed > 1e-3) == is_missed


def test_a_fast_wave_is_not_taken_for_a_slow_one():
    assert (
        KnownFunction(sympy.sin(2 * sympy.pi * 4097 * X), Grid(x=Axis(0, 1, 40))).survey({}).missed
        > 0.1
    )
