"""Equations, coefficients and walls drawn at random, with a solution chosen beforehand.

SymPy derives the source and the boundary values from that solution, so the truth owes nothing to
the package's discretization.
"""

import math

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Flux,
    Grid,
    Neumann,
    PDEProblem,
    Robin,
    VariationalTimeStepper,
)

x, y, t, u, slope = sympy.symbols("x y t u slope")
WALLS = ("dirichlet", "neumann", "robin", "flux")
DIFFUSIVITIES = {
    "constant": sympy.S.One,
    "known": 1 + sympy.sin(2 * x + t) / 2,
    "nonlinear": (1 + x) * u**2 / 4,
    "analytic": sympy.exp(u / 4),
    "of the slope": 1 + slope**2 / 9,
}
DRIFTS = [sympy.S.Zero, 2 * u, sympy.cos(3 * x) * u, u**2 / 2, (1 + x * t) * u**2 / 4, x**3]
REACTIONS = [sympy.S.Zero, -u, x * u * (1 - u) / 4]


def wall(kind, side, truth, flux, variable):
    sign = 2 * side - 1
    values = {
        "dirichlet": (Dirichlet, truth),
        "neumann": (Neumann, truth.diff(variable)),
        "robin": (lambda value: Robin(2, sign, value), 2 * truth + sign * truth.diff(variable)),
        "flux": (Flux, flux),
    }
    build, value = values[kind]
    return build(str(value.subs(variable, side)))


def errors(truth, fluxes, reaction, walls, sizes, advection="central"):
    """Solve u_t + div J = reaction + source on two grids."""
    source, terms, ends = truth.diff(t) - reaction.subs(u, truth), [], {}
    for variable, flux in fluxes.items():
        exact = flux.subs({u: truth, slope: truth.diff(variable)})
        source += exact.diff(variable)
        terms.append(f"diff({flux.subs(slope, sympy.Symbol(f'u_{variable}'))}, {variable})")
        kinds = enumerate(walls[variable])
        ends[variable.name] = tuple(wall(k, side, truth, exact, variable) for side, k in kinds)
    equation = f"u_t + {' + '.join(terms)} = {reaction} + {source}"
    for n in sizes:
        grid = Grid(**{name: Axis(0, 1, n, pair) for name, pair in ends.items()})
        problem = PDEProblem(equation, grid, str(truth), (0, 0.1), advection=advection)
        stepper = VariationalTimeStepper(num_timesteps=2**n, scheme="crank_nicolson")
        yield stepper.evolve(problem).error(str(truth))


def solutions(*variables):
    waves = st.tuples(*[st.sampled_from([-2, 1, 2])] * (len(variables) + 2))
    return waves.map(
        lambda k: 2 + sympy.sin(sum(a * v for a, v in zip(k, (*variables, t, 1), strict=True))) / 2
    )


PAIRS = st.tuples(st.sampled_from(WALLS), st.sampled_from(WALLS))
FLUXES = st.builds(
    lambda name, drift: drift - DIFFUSIVITIES[name] * slope,
    st.sampled_from(list(DIFFUSIVITIES)),
    st.sampled_from(DRIFTS),
)


@settings(max_examples=15)
@given(solutions(x), FLUXES, st.sampled_from(REACTIONS), PAIRS)
def test_a_drawn_problem_converges_to_its_solution(truth, flux, reaction, walls):
    coarse, fine = errors(truth, {x: flux}, reaction, {x: walls}, (3, 5))
    assert fine < min(coarse / 11, 5e-4)


@settings(max_examples=6)
@given(solutions(x), FLUXES, PAIRS)
def test_upwinding_converges_to_it_too(truth, flux, walls):
    coarse, fine = errors(truth, {x: flux}, sympy.S.Zero, {x: walls}, (3, 5), "upwind")
    assert fine < min(coarse / 2.5, 5e-3)


@settings(max_examples=4)
@given(solutions(x, y), st.sampled_from(DRIFTS[:4]), PAIRS, PAIRS)
def test_a_drawn_problem_on_a_plane_converges(truth, drift, across, up):
    fluxes = {x: drift - (1 + x * y) * slope, y: -u * slope / 2}
    coarse, fine = errors(truth, fluxes, sympy.S.Zero, {x: across, y: up}, (3, 4))
    assert fine < min(coarse / 3.3, 2e-3)


@pytest.mark.parametrize("kind", WALLS)
def test_a_varying_coefficient_is_of_second_order_at_each_kind_of_wall(kind):
    truth, flux = 2 + sympy.sin(2 * x + t + 1) / 2, DRIFTS[2] - DIFFUSIVITIES["known"] * slope
    coarse, fine = errors(truth, {x: flux}, sympy.S.Zero, {x: (kind, kind)}, (5, 6))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)
