"""integral(expr) in evolutions, against closed forms."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    PDEProblem,
    VariationalTimeStepper,
    solve_classically,
)

RING = Grid(x=Axis(0, 2 * np.pi, 4))
X = RING.axes["x"].points
U = 2 + np.sin(X)


def integral(values):
    return values.sum() * 2 * np.pi / len(X)


def rate(text, initial="2 + sin(x)", grid=RING, **options):
    """One Forward Euler step of length 1 adds the right-hand side."""
    problem = PDEProblem(f"u_t = {text}", grid, initial, (0, 1))
    stepper = VariationalTimeStepper(num_timesteps=1, scheme="forward_euler", **options)
    return stepper.evolve(problem)


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.StabilityWarning")
@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("integral(u)", integral(U)),
        ("u/integral(u**2)", U / integral(U**2)),
        ("integral(exp(u)*sin(x))*cos(x)", integral(np.exp(U) * np.sin(X)) * np.cos(X)),
        ("integral((u - integral(u)/integral(1))**2)", np.pi),
        ("max(integral(u), 0) + cos(x)", integral(U) + np.cos(X)),
        ("im(integral(u*exp(I*x)))", np.pi),
    ],
)
def test_an_integral_is_the_sum_over_the_cells(text, truth):
    assert rate(text).values(step=-1) == pytest.approx(U + truth, abs=1e-6)


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.StabilityWarning")
@pytest.mark.parametrize(
    ("boundary", "qubits"), [("mirror", 6), (Dirichlet("1 + x"), 6), (Dirichlet("1 + x"), 40)]
)
def test_walls_mirrors_and_fine_grids_keep_the_domain(boundary, qubits):
    result = rate("x*(1 - x)*integral(u**2)", "1 + x", Grid(x=Axis(0, 1, qubits, boundary)))
    assert result.interpolate(x=0.5) == pytest.approx(1.5 + 7 / 12, abs=1e-3)


@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("crank_nicolson", 2)])
def test_a_scheme_keeps_its_order(scheme, order):
    problem = PDEProblem("u_t = -u*integral(u)/(4*pi)", RING, "2 + sin(x)", (0, 1))
    errors = [
        solve_classically(problem, num_timesteps=n, scheme=scheme).error("(2 + sin(x))/(1 + t)")
        + 1e-16
        for n in (20, 40)
    ]
    assert errors[1] < 1e-12 or np.log2(errors[0] / errors[1]) > order - 0.2


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.QVPDEWarning")
@pytest.mark.parametrize("ansatz", [None, real_amplitudes(2, reps=2)], ids=["series", "circuit"])
def test_a_measured_run_takes_its_integral_from_circuits(ansatz):
    grid, options = Grid(x=Axis(0, 2 * np.pi, 2)), {"shots": 10**6, "seed": 1, "ansatz": ansatz}
    options["construction"] = "folded"
    result, plain = (rate(text, grid=grid, **options) for text in ("integral(u*sin(x))", "pi"))
    assert result.error("2 + sin(x) + pi") < 0.01
    assert result.usage.circuits > plain.usage.circuits
    estimate = VariationalTimeStepper(num_timesteps=1, scheme="forward_euler", **options).estimate
    assert estimate(result.problem).min_circuits > estimate(plain.problem).min_circuits


@pytest.mark.parametrize(
    ("equations", "initial", "words"),
    [
        ("u_t = integral(u, x)", 0, "whole domain"),
        ("u_t = mean(u)", 0, r"integral\(expr\)"),
        ("u_t = u", "integral(x)", "only in an equation"),
        (["u_t = p", "p_xx = u - integral(p)"], 0, "integrates only"),
    ],
)
def test_other_uses_are_refused(equations, initial, words):
    with pytest.raises(InputError, match=words):
        PDEProblem(equations, RING, initial, (0, 1))
