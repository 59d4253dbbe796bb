"""Upwinding is advised for fronts, and not for shear layers, which it spoils."""

import numpy as np
import pytest

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    Neumann,
    PDEProblem,
    ResolutionWarning,
    solve_classically,
)


def cavity(x_qubits, **options):
    """The speed along the middle of a lid-driven cavity, by artificial compressibility."""
    walls = {"u": Dirichlet(0), "v": Dirichlet(0), "p": Neumann(0)}
    lid = walls | {"u": (Dirichlet(0), Dirichlet(1))}
    equations = [f"{w}_t = laplace({w})/100 - u*{w}_x - v*{w}_y - p_{x}" for w, x in ("ux", "vy")]
    grid = Grid(x=Axis(0, 1, x_qubits, walls), y=Axis(0, 1, 4, lid))
    start = dict.fromkeys("uvp", 0)
    problem = PDEProblem([*equations, "p_t = -u_x - v_y"], grid, start, (0, 12), **options)
    return solve_classically(problem, num_timesteps=8).interpolate("u", x=0.5, y=[0.2, 0.5, 0.8])


def test_a_driven_cavity_is_given_qubits_and_not_upwinding():
    with pytest.warns(ResolutionWarning, match="To stop that, use num_qubits=7 or more on axis x"):
        coarse = cavity(4)
    fine, upwinded = cavity(7), cavity(4, advection="upwind")
    assert np.abs(upwinded - fine).max() > 2 * np.abs(coarse - fine).max()


def test_a_shock_in_a_plane_is_still_given_upwinding():
    def shock(**options):
        grid = Grid(x=Axis(0, 1, 5), y=Axis(0, 1, 3))
        problem = PDEProblem("u_t = -u*u_x - u*u_y", grid, "sin(2*pi*x)", (0, 0.25), **options)
        return solve_classically(problem, num_timesteps=25, scheme="rk4")

    with pytest.warns(ResolutionWarning, match="upwind"):
        shock()
    assert np.abs(shock(advection="upwind").values()).max() <= 1
