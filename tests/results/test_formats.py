"""Sample files of every format version, and what version 2 adds."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import stored_cases
from stored_cases import rod, stepper

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    PDEResult,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._problem.formulas import evaluate
from qiskit_qvpde._problem.problem import statement_of
from qiskit_qvpde._results.problem_format import encode_problem, read_problem, write_problem
from qiskit_qvpde._solvers import checkpoint
from qiskit_qvpde._solvers.steady_solver import VariationalSolver
from qiskit_qvpde.library import SpectralAnsatz

DATA = Path(__file__).parents[1] / "data"
SAMPLES = {
    f"{version}/{name}": case
    for version in ("version_1", "version_2", "version_3")
    for name, case in getattr(stored_cases, version)().items()
}
LINE = Grid(x=Axis(0, 1, 40, Dirichlet("k")))


def header(path):
    with np.load(path) as arrays:
        return json.loads(arrays["header"].tobytes())


def assert_starts_as_stored(result, sample):
    version, name = sample.split("/")
    with np.load(DATA / version / "values.npz") as truth:
        for field in result.problem.fields:
            assert result.values(field)[:3] == pytest.approx(
                truth[f"{name} {field}"][:3], abs=1e-12
            )


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_sample_opens_whole_and_survives_being_saved_again(sample, tmp_path):
    result = PDEResult.load(DATA / f"{sample}.npz")
    assert_starts_as_stored(result, sample)
    result.save(tmp_path / "again.npz")
    assert_starts_as_stored(PDEResult.load(tmp_path / "again.npz"), sample)


def test_a_stored_ground_state_opens_with_its_eigenvalue_and_estimate():
    result = PDEResult.load(DATA / "version_2" / "steady.npz")
    assert result.eigenvalue == pytest.approx((16 * np.sin(np.pi / 16)) ** 2)
    assert result.error("sqrt(2)*sin(pi*x)") < 1e-6
    assert result.error_estimate() < 1e-6


@pytest.mark.parametrize("name", stored_cases.steady_solves())
def test_a_stored_steady_checkpoint_resumes_and_converges(name, tmp_path):
    (problem, options), seen = stored_cases.steady_solves()[name], []
    path = shutil.copy(DATA / "version_2" / f"{name}.npz", tmp_path)
    result = VariationalSolver(**options).solve(problem, checkpoint=path, callback=seen.append)
    assert seen[0].index == 2
    u = result.values("u")
    second = np.diff(np.r_[-u[0], u, -u[-1]], 2) * 8**2
    potential = 30 * problem.grid.coordinates["x"]
    source = (result.eigenvalue - potential) * u if problem.eigenvalue else np.exp(u)
    assert u.min() > 0
    assert -second == pytest.approx(source, abs=0.1 if "shots" in options else 1e-4)


def test_a_stored_run_from_shots_keeps_its_estimate():
    assert 0 < PDEResult.load(DATA / "version_2" / "readout.npz").error_estimate() < 1e-2


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("sample", SAMPLES)
def test_a_sample_resumes_with_its_identity_and_goes_on_rightly(sample, is_loaded, tmp_path):
    (problem, options), steps = SAMPLES[sample], []
    path = shutil.copy(DATA / f"{sample}.npz", tmp_path)
    stored = header(path)["checkpoint"]["identity"]
    problem = PDEResult.load(path).problem if is_loaded else problem
    result = stepper(options).evolve(problem, checkpoint=path, callback=steps.append)
    assert [step.index for step in steps] == [3, 4]
    assert header(path)["checkpoint"]["identity"] == stored
    halfway = {field: result.values(field, 2) for field in problem.initial}
    rest = PDEProblem(
        problem.equations,
        problem.grid,
        halfway,
        result.times[[2, 4]],
        problem.constants,
        advection=problem.advection,
        lower_bound=problem.lower_bound,
    )
    truth = solve_classically(rest, num_timesteps=2)
    for each in (result, PDEResult.load(path)):
        assert_starts_as_stored(each, sample)
        for field in problem.fields:
            expected = pytest.approx(truth.values(field, -1), abs=1e-2 if options else 1e-7)
            assert each.values(field, -1) == expected


def test_a_resumed_run_takes_the_checkpoints_ansatz_unless_it_is_given_another(tmp_path):
    problem, path = rod(["w = u_x", "u_t = w**2"], Neumann(0), "cos(pi*x)"), tmp_path / "run.npz"
    truth = stepper({"ansatz": SpectralAnsatz(3, 2, "cosine")}).evolve(problem, checkpoint=path)
    assert np.array_equal(
        stepper({}).evolve(problem, checkpoint=path).values("u"), truth.values("u")
    )
    with pytest.raises(InputError, match="differs in: ansatz"):
        stepper({"ansatz": {"w": SpectralAnsatz(3, 1, "sine")}}).evolve(problem, checkpoint=path)


@pytest.mark.parametrize(
    "k",
    [
        lambda x, y: np.exp(x * y),
        lambda x, y: np.exp(x) + 0.1j * y,
        np.arange(1.0, 33).reshape(8, 4),
        np.array([[1, 2, 4, 3]]),
    ],
)
@pytest.mark.parametrize("boundary", ["periodic", "mirror", Neumann("k_y")])
def test_a_constant_loads_as_an_array_that_gives_the_same_results(k, boundary, tmp_path):
    grid = Grid(x=Axis(0, 1, 3, Dirichlet("k")), y=Axis(0, 1, 2, boundary))
    equation = "u_t = diff(k*u_x, x) + diff(k*u_y, y) + k_xx"
    problem = PDEProblem(equation, grid, "k + t", (1, 1.001), {"k": k})
    result = VariationalTimeStepper(num_timesteps=1).evolve(problem, checkpoint=tmp_path / "run")
    loaded = PDEResult.load(tmp_path / "run")
    assert loaded.values() == pytest.approx(result.values(), rel=1e-13)
    twin, truth = loaded.problem, solve_classically(problem, num_timesteps=1).values()
    assert np.array_equal(twin.constants["k"], k(*grid.coordinates.values()) if callable(k) else k)
    restated = PDEProblem(twin.equations, twin.grid, twin.initial, twin.t_span, twin.constants)
    for each in (twin, restated, pickle.loads(pickle.dumps(twin))):
        assert solve_classically(each, num_timesteps=1).values() == pytest.approx(truth, rel=1e-12)
        assert encode_problem(each) == encode_problem(problem)


@pytest.mark.parametrize(
    "change",
    [
        {"constants": {"k": np.ones(8) + 1e-9}},
        {"constants": {"k": np.cos}},
        {"advection": "upwind"},
    ],
)
def test_a_checkpoint_tells_data_and_advection_apart(change, tmp_path):
    arguments = {"constants": {"k": np.ones(8)}}
    stepper({}).evolve(rod("u_t = k", Neumann(0), 1, **arguments), checkpoint=tmp_path / "run")
    other = rod("u_t = k", Neumann(0), 1, **arguments | change)
    with pytest.raises(InputError, match="differs in: problem"):
        stepper({}).evolve(other, checkpoint=tmp_path / "run")


def test_text_on_a_large_grid_is_stored_as_text():
    problem = PDEProblem("u_t = u_xx", LINE, "k*sin(x)", (0, 1), {"k": 2})
    stated, arrays = write_problem(problem)
    assert not arrays
    assert statement_of(read_problem(stated, arrays)).initial == statement_of(problem).initial


@pytest.mark.parametrize(
    ("initial", "k", "role"), [(np.exp, 1, "initial data of u"), ("k", np.exp, "constant k")]
)
def test_a_callable_on_a_large_grid_loads_as_samples_that_cannot_be_solved(initial, k, role):
    problem = PDEProblem("u_t = u_xx", LINE, initial, (0, 1), {"k": k})
    stated, arrays = write_problem(problem)
    assert sum(array.nbytes for array in arrays.values()) < 2**22
    loaded, x = read_problem(stated, arrays), np.linspace(0, 1, 50)
    assert evaluate(statement_of(loaded).initial["u"], {"x": x}) == pytest.approx(np.exp(x))
    restated = PDEProblem("u_t = 0", LINE, loaded.initial, (0, 1), loaded.constants)
    for each in (loaded, restated, read_problem(*write_problem(restated))):
        with pytest.raises(InputError, match=f"{role} was a callable"):
            solve_classically(each, num_timesteps=1)
        with pytest.raises(InputError, match=f"{role} was a callable"):
            stepper({}).evolve(each)


def test_initial_data_on_a_large_grid_has_a_digest_of_its_own():
    problems = [PDEProblem("u_t = 0", LINE, u, (0, 1), {"k": 1}) for u in ("x", "2*x", np.exp, 1)]
    digests = [checkpoint._initial_digest(problem) for problem in problems]
    assert len(set(digests)) == 4
    loaded = [read_problem(*write_problem(problem)) for problem in problems]
    assert [checkpoint._initial_digest(problem) for problem in loaded] == digests


def test_the_digest_of_a_grid_that_is_read_in_blocks_is_that_of_its_values():
    grid = Grid(x=Axis(0, 1, 12), y=Axis(0, 1, 11, "mirror"))
    problem = PDEProblem("u_t = 0", grid, "x*y + 0*I", (0, 1))
    whole = np.multiply(*grid.coordinates.values()).tobytes()
    assert checkpoint._initial_digest(problem) == checkpoint._digest(whole)
