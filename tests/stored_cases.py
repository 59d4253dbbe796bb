"""The runs behind the sample files in tests/data.

`python tests/stored_cases.py FOLDER` writes each as a checkpoint that stops after two steps of
four, and `values.npz` with all four. Samples are written once, by the release that they stand for.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

from qiskit_qvpde import Axis, Dirichlet, Grid, Neumann, PDEProblem, Robin, VariationalTimeStepper


def rod(equations, walls, initial, *more, **options):
    return PDEProblem(equations, Grid(x=Axis(0, 1, 3, walls)), initial, (0, 0.1), *more, **options)


def version_1():
    """Return problems and options by name. Each has states that are relative to a lift."""
    slopes, values = (Neumann(0.5), Neumann(2)), (Dirichlet(1), Dirichlet("2 + t"))
    plate = Grid(x=Axis(0, 1, 2, values), y=Axis(0, 2, 2, (Neumann("x"), Dirichlet("1 + x"))))
    recipe = {"u": "x**2", "k": np.linspace(0.1, 0.2, 8)}
    return {
        "recipe": (rod(["u_t = diff(k*u_x, x)", "k_t = 0"], slopes, recipe), {}),
        "recipe_between_values": (rod(["u_t = k*u_xx", "k_t = 0"], values, recipe), {}),
        "wave": (rod(["u_t = v", "v_t = u_xx"], values, {"u": "1 + x**2", "v": 0}), {}),
        "slope": (rod(["w = u_x", "u_t = u_xx + w**2/9"], slopes, lambda x: x**2), {}),
        "double": (rod(["w = 2*u", "u_t = u_xx - w"], Robin(1, 2, 3), np.arange(8) / 8), {}),
        "plate": (PDEProblem("u_t = laplace(u)", plate, "1 + x*y + t", (0.1, 0.2)), {}),
        "free_constant": (rod(["u_t = p", "p_xx = cos(pi*x)"], Neumann(1), "x"), {}),
        "shots": (rod("u_t = u_xx/9", values, "1 + x**2"), {"shots": 10**6, "seed": 1}),
        "function": (rod("u_t = u_xx + a*sin(u)", values, "1 + x**2", {"a": 0.5}), {}),
    }


def version_2():
    """Return problems with what version 1 could not hold."""
    from qiskit.circuit.library import real_amplitudes

    from qiskit_qvpde import Flux, Outflow
    from qiskit_qvpde.library import MatrixProductAnsatz

    data = {"k": lambda x: np.exp(x) / 9, "s": np.arange(8.0), "a": 2}
    return {
        "data": (rod("u_t = diff(k*u_x, x) + s", Dirichlet("a*k"), "a*k_x", data), {}),
        "transport": (rod("u_t = -u_x", (Flux(1), Outflow()), np.cos, advection="upwind"), {}),
        "tensors": (
            rod("u_t = u_xx/9", Neumann(0), "1 + x**2"),
            {"ansatz": MatrixProductAnsatz(3, 2)},
        ),
        "readout": (
            rod("u_t = u_xx/9", Neumann(0), "1 + x**2"),
            {"ansatz": real_amplitudes(3), "shots": 10**8, "seed": 1},
        ),
    }


def version_3():
    """Return problems and options with what version 2 could not hold."""
    put = {"lower_bound": "max(0.5 - x, 0)"}
    return {
        "events": (rod("u_t = u_xx/9", Neumann(0), "1 + x**2", events={0.025: "2*u"}), {}),
        "bound": (rod("u_t = u_xx/9 - u", Neumann(0), "max(0.5 - x, 0)", **put), {}),
        "total": (rod("u_t = u_xx/9", Neumann(0), "1 + x**2"), {"total_shots": 10**8, "seed": 1}),
    }


def steady():
    """Return the ground state whose saved result is a sample of version 2."""
    from qiskit_qvpde import SteadyProblem

    return SteadyProblem("mu*u = -u_xx", Grid(x=Axis(0, 1, 3, Dirichlet(0))), eigenvalue="mu")


def steady_solves():
    """Return the steady solves whose checkpoints after one iteration are samples of version 2."""
    from qiskit_qvpde import SteadyProblem
    from qiskit_qvpde.library import MatrixProductAnsatz

    grid = Grid(x=Axis(0, 1, 3, Dirichlet(0)))
    bratu = SteadyProblem(["w = u_x", "u_xx + exp(u) = 0"], grid)
    well = SteadyProblem("mu*u = -u_xx + 30*x*u", grid, eigenvalue="mu")
    return {
        "newton": (bratu, {}),
        "ground_state_from_shots": (well, {"shots": 10**8, "seed": 1}),
        "ground_state_on_tensors": (well, {"ansatz": MatrixProductAnsatz(3, 2)}),
    }


def stepper(options):
    return VariationalTimeStepper(num_timesteps=4, fit_tolerance=1, **options)


def write(folder, cases):
    values = {}
    for name, (problem, options) in cases.items():
        path = folder / f"{name}.npz"

        def keep(step, path=path):
            if step.index == 2:
                path.write_bytes(path.with_suffix(".tmp").read_bytes())

        result = stepper(options).evolve(
            problem, checkpoint=path.with_suffix(".tmp"), callback=keep
        )
        path.with_suffix(".tmp").unlink()
        values |= {f"{name} {field}": result.values(field) for field in problem.fields}
    np.savez(folder / "values.npz", **values)


def write_steady(folder):
    from qiskit_qvpde import VariationalSolver

    VariationalSolver().solve(steady()).save(folder / "steady.npz")
    for name, (problem, options) in steady_solves().items():
        scratch = folder / f"{name}.tmp"

        def keep(iteration, scratch=scratch):
            if iteration.index == 1:
                scratch.with_suffix(".npz").write_bytes(scratch.read_bytes())

        VariationalSolver(**options).solve(problem, checkpoint=scratch, callback=keep)
        scratch.unlink()


def write_pickles(folder):
    """Pickle circuits and results that have been used, each beside its values."""
    from qiskit.circuit.library import real_amplitudes

    from qiskit_qvpde import VariationalSolver, solve_classically
    from qiskit_qvpde.library import MatrixProductAnsatz, SpectralAnsatz

    problem, circuits = rod("u_t = u_xx/9", Dirichlet(1), "1 + x**2"), []
    ansatze = [SpectralAnsatz(3, 3, "sine"), MatrixProductAnsatz(3, 2), real_amplitudes(3)]
    results = [stepper({"ansatz": ansatz}).evolve(problem) for ansatz in ansatze]
    for ansatz in ansatze[:2]:
        ansatz.read_in(np.arange(8.0))
        circuits.append((ansatz, ansatz.read_out(1, np.ones(ansatz.num_parameters))))
    results += [VariationalSolver().solve(steady()), solve_classically(steady())]
    results += [solve_classically(problem, num_timesteps=2)]
    pairs = [(result, result.values()) for result in results]
    state = results[0].state()
    (folder / "objects.pickle").write_bytes(pickle.dumps((circuits, pairs, state, state.norm())))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]), globals()[Path(sys.argv[1]).name]())
    if Path(sys.argv[1]).name == "version_2":
        write_steady(Path(sys.argv[1]))
        write_pickles(Path(sys.argv[1]))
