"""What a steady result gives, and how it is stored and resumed."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import Statevector
from steady_cases import FIXED, bratu, line, solve, trap

from qiskit_qvpde import (
    BudgetError,
    InputError,
    Neumann,
    PDEResult,
    SteadyProblem,
    VariationalSolver,
    solve_classically,
)
from qiskit_qvpde.library import MatrixProductAnsatz


def test_it_interpolates_plots_and_exports_without_time():
    result = solve(trap())
    assert result.interpolate("psi_xx", x=0) == pytest.approx(-(np.pi**-0.25), rel=0.02)
    with pytest.raises(InputError, match="no time"):
        result.interpolate(x=0, t=0)
    state = result.state()
    assert state.scale * Statevector(state.circuit).data == pytest.approx(result.values())
    own, reference = result.plot(reference=solve_classically(result.problem)).lines
    assert own.get_ydata() == pytest.approx(reference.get_ydata())
    axes = result.plot_residuals()
    assert axes.get_xlabel() == "iteration"
    assert list(axes.lines[0].get_ydata()) == list(result.residuals["psi"])
    plt.close("all")
    data = result.to_xarray()
    assert data["psi"].dims == ("x",)
    assert data.attrs["eigenvalue"] == result.eigenvalue
    assert "mu = 0.49" in repr(result)
    assert "mu = 0.49" in result._repr_markdown_()


@pytest.mark.parametrize(
    "problem",
    [
        trap(1, 4, guess=lambda x: np.exp(-(x**2)), norm=2),
        SteadyProblem(
            ["J = -u_x", "J_x = k"], line(Neumann(0), 3), None, {"k": np.arange(8) - 3.5}
        ),
    ],
)
def test_a_file_keeps_everything(problem, tmp_path):
    result = solve(problem)
    result.save(tmp_path / "steady.npz")
    for load in (PDEResult.load, type(result).load):
        loaded = load(tmp_path / "steady.npz")
        assert (loaded.eigenvalue, loaded.usage) == (result.eigenvalue, result.usage)
        assert (loaded.problem.grid, loaded.problem.norm) == (problem.grid, problem.norm)
        for name in problem.fields:
            assert (loaded.values(name) == result.values(name)).all()
            assert (loaded.residuals[name] == result.residuals[name]).all()
    assert solve(loaded.problem).error(result, problem.fields[0]) < 1e-12


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (bratu(None, 4), {}),
        (trap(2, 4, 4), {"ansatz": MatrixProductAnsatz(4, 4)}),
        (trap(2, 4, 4), {"shots": 10**6, "seed": 1}),
        (trap(2, 3, 3), {"ansatz": real_amplitudes(3), "shots": 10**6, "seed": 1}),
    ],
)
def test_a_resumed_solve_equals_an_unbroken_one(problem, options, tmp_path):
    solver, path, seen = VariationalSolver(**options), tmp_path / "run.npz", []

    def interrupt(iteration):
        seen.append(iteration.index)
        if iteration.index in (2, 7):
            raise KeyboardInterrupt

    whole = solver.solve(problem)
    for _ in range(3):
        try:
            result = solver.solve(problem, callback=interrupt, checkpoint=path)
        except KeyboardInterrupt as error:
            stopped = error.result.values(), PDEResult.load(path).values()
    assert (stopped[0] == stopped[1]).all()
    assert seen == list(range(1, len(whole.residuals[problem.fields[0]]) + 1))
    assert (result.values() == whole.values()).all()
    assert (result.eigenvalue, result.usage) == (whole.eigenvalue, whole.usage)
    with pytest.raises(InputError, match="another run"):
        solver.solve(
            SteadyProblem("u_xx = 1", line(FIXED, problem.grid.num_qubits)), checkpoint=path
        )


def test_a_spent_budget_leaves_the_last_iterate():
    problem = bratu(None, 3)
    spent = solve(problem, shots=10**6, seed=1).usage.shots
    with pytest.warns(match="may stop early"), pytest.raises(BudgetError) as caught:
        solve(problem, shots=10**6, seed=1, shot_budget=spent // 2)
    assert caught.value.result.error(solve_classically(problem)) < 0.05


def test_progress_shows_the_residual(capsys):
    solve(bratu(None, 3), progress=True)
    assert "iterations" in (shown := capsys.readouterr().err)
    assert "residual" in shown
