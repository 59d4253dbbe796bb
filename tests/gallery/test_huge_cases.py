"""The cases that no array holds, on smaller grids and bonds, against their closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from qiskit_qvpde import Grid, InputError, PDEProblem, _cli, gallery
from qiskit_qvpde.gallery._case import closed_form_of
from qiskit_qvpde.library import MatrixProductAnsatz


def smaller(name, qubits, bond, steps):
    case = gallery.load(name)
    whole, axes = case.problem, case.problem.grid.axes
    grid = Grid(**{x: replace(axis, num_qubits=qubits) for x, axis in axes.items()})
    start = {"shock": "-sin(pi*x)"}.get(name, "*".join(f"Heaviside(-{x})" for x in axes))
    problem = PDEProblem(whole.equations, grid, start, whole.t_span, whole.constants)
    ansatz = MatrixProductAnsatz(grid.num_qubits, bond)
    return replace(case, problem=problem, ansatz=ansatz, num_timesteps=steps)


def test_the_shock_has_the_slope_that_cole_and_hopf_give():
    nu, t, y = 0.01 / np.pi, 1.6037 / np.pi, np.linspace(-2, 2, 20_001)
    weights = np.exp(-np.cos(np.pi * y) / (2 * np.pi * nu) - y**2 / (4 * nu * t))
    slope = 1 / t - (y**2 @ weights) / weights.sum() / (2 * nu * t**2)
    case = smaller("shock", 14, 8, 30)
    assert closed_form_of(case).value == pytest.approx(slope, rel=1e-7)
    found = closed_form_of(case).read(case.stepper().evolve(case.problem))
    assert found == pytest.approx(slope, rel=3e-3)


def test_the_put_has_the_price_of_four_correlated_normals():
    z, weights = np.polynomial.hermite_e.hermegauss(60)

    def price(rho):
        given_z = ndtr((-0.15 - rho**0.5 * z) / (1 - rho) ** 0.5) ** 4
        return np.exp(-0.05) * np.average(given_z, weights=weights)

    case = smaller("digital-put", 5, 16, 10)
    assert closed_form_of(case).value == pytest.approx(price(0.4), rel=1e-5)
    found = closed_form_of(case).read(case.stepper().evolve(case.problem))
    assert found == pytest.approx(price(0.4), rel=0.01)
    assert price(0) < found / 3


def test_the_command_reports_against_the_closed_form(monkeypatch, tmp_path, capsys):
    case = smaller("digital-put", 4, 8, 2)
    monkeypatch.setattr(gallery, "load", lambda name: case)
    _cli.main(["solve", "digital-put", "--plot", str(tmp_path / "put.png")])
    assert "% from the closed form's 0.120544" in capsys.readouterr().out
    assert (tmp_path / "put.png").exists()


def test_a_classical_reference_is_refused_with_the_closed_form():
    with pytest.raises(InputError, match=r"u_x at x = 0 ends at -152.00516"):
        gallery.load("shock").reference()
