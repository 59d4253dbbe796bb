"""Ground states that a start all but misses, and levels that lie close, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import real_amplitudes
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh
from steady_cases import FIXED, SOLVERS, laplacian, line, solve, trap

from qiskit_qvpde import FitWarning, Grid, NoiseWarning, SteadyProblem, solve_classically
from qiskit_qvpde.library import MatrixProductAnsatz, SpectralAnsatz

UPPER_WELL = "exp(-9*(x - 1.5)**2)"


def two_wells(barrier, tilt, guess=None, qubits=6, more=""):
    equation = f"mu*u = -u_xx/2 + ({barrier}*(x**2 - 2.25)**2 + {tilt}*x)*u{more}"
    return SteadyProblem(equation, line(FIXED, qubits, -3, 3), guess, eigenvalue="mu")


def lowest(problem, barrier, tilt):
    """The eigenvalue and the normalized state of `two_wells`."""
    axis = problem.grid.axes["x"]
    potential = barrier * (axis.points**2 - 2.25) ** 2 + tilt * axis.points
    diagonal = potential + np.r_[1.5, np.ones(axis.size - 2), 1.5] / axis.spacing**2
    beside = np.full(axis.size - 1, -0.5 / axis.spacing**2)
    values, states = linalg.eigh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
    return values[0], np.abs(states[:, 0]) / axis.spacing**0.5


@pytest.mark.parametrize(
    ("qubits", "well", "ansatz"),
    [
        (15, "40*2**14*Heaviside(x - 0.625)*Heaviside(0.625 + 2**-14 - x)", None),
        (32, "40*2**31*Heaviside(x - 0.625)*Heaviside(0.625 + 2**-31 - x)", 4),
    ],
)
def test_a_narrow_well_binds_as_a_point_does(qubits, well, ansatz):
    problem = SteadyProblem(f"E*u = -u_xx - {well}*u", line(FIXED, qubits), eigenvalue="E")
    ansatz = ansatz and MatrixProductAnsatz(qubits, ansatz)
    result = solve(problem, ansatz) if ansatz else solve_classically(problem)
    assert result.eigenvalue == pytest.approx(-(40**2) / 4, rel=2e-3)
    assert result.interpolate(x=0.625) == pytest.approx(20**0.5, rel=2e-3)


def test_a_well_of_one_cell_in_a_plane():
    axis, well = line(FIXED, 7).axes["x"], np.zeros((128, 128))
    well[11, 100] = -5e4
    problem = SteadyProblem(
        "E*u = V*u - laplace(u)", Grid(x=axis, y=axis), None, {"V": well}, eigenvalue="E"
    )
    along = sparse.csr_array(-laplacian(axis, -1))
    matrix = sparse.kronsum(along, along) + sparse.diags(well.ravel())
    truth = eigsh(matrix.tocsc(), 1, sigma=-2e4)[0][0]
    assert solve_classically(problem).eigenvalue == pytest.approx(truth)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([1, -1]))
def test_rival_wells_of_any_width_from_any_guess(seed, sign):
    rng, grid, potential = np.random.default_rng(seed), line(FIXED, 7), np.zeros(128)
    for width in (1, 2 ** rng.integers(6), 30):
        start = rng.integers(128 - width)
        potential[start : start + width] = -(100**2 + 200 * 128 / width) * rng.uniform(0.9, 1.1)
    guess = f"exp(-300*(x - {rng.uniform()})**2)"
    problem = SteadyProblem(
        f"{sign}*E*u = V*u - u_xx", grid, guess, {"V": potential}, eigenvalue="E"
    )
    truth = np.linalg.eigvalsh(np.diag(potential) - laplacian(grid.axes["x"], -1))[0]
    assert sign * solve_classically(problem).eigenvalue == pytest.approx(truth)


@pytest.mark.parametrize(
    "ansatz",
    [None, MatrixProductAnsatz(4, 4), real_amplitudes(4, reps=5)],
    ids=["series", "matrix product", "circuit"],
)
def test_a_guess_in_the_upper_well_still_gives_the_lower(ansatz):
    problem = two_wells(400, 0.1, UPPER_WELL, 4)
    (energy, state), result = lowest(problem, 400, 0.1), solve(problem, ansatz)
    assert result.eigenvalue == pytest.approx(energy)
    assert result.error(state) < 1e-3


@pytest.mark.parametrize("solver", SOLVERS)
def test_between_equal_wells_the_guess_chooses(solver):
    assert solver(two_wells(400, 0, UPPER_WELL)).values()[:32] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("guess", [None, UPPER_WELL, "exp(-9*(x + 1.5)**2)"])
@pytest.mark.parametrize("tilt", [0.05, -0.05])
def test_a_state_that_attracts_itself_ends_in_the_lower_well(tilt, guess):
    result = solve_classically(two_wells(4, tilt, guess, more=" - u**3"))
    assert result.interpolate(x=-1.5 * np.sign(tilt)) > 100 * result.interpolate(x=30 * tilt)


def test_a_symmetric_guess_does_not_hold_a_state_on_its_saddle():
    problem = SteadyProblem("mu*u = -u_xx/2 - 2*u**3", line(qubits=8, stop=16), 1, eigenvalue="mu")
    assert solve_classically(problem).eigenvalue == pytest.approx(-0.5, rel=2e-3)


def test_an_odd_guess_does_not_hold_a_sampled_state_on_the_second_level():
    problem = SteadyProblem("E*u = -u_xx", line(FIXED, 3), "sin(2*pi*x)", eigenvalue="E")
    truth = (16 * np.sin(np.pi / 16)) ** 2
    assert solve(problem, shots=10**12, seed=1).eigenvalue == pytest.approx(truth, rel=1e-3)


def test_a_well_in_the_coupling_of_two_fields():
    well = "40*2**13*Heaviside(x - 0.625)*Heaviside(0.625 + 2**-13 - x)"
    equations = [f"E*u = -u_xx + {well}*v", f"E*v = -v_xx + {well}*u"]
    result = solve_classically(SteadyProblem(equations, line(FIXED, 13), eigenvalue="E"))
    assert result.eigenvalue == pytest.approx(-400, rel=2e-3)


def test_a_state_that_changes_sign_is_not_passed_off_as_the_ground_state():
    grid, spike = line(FIXED, 4), np.eye(16)[5]
    problem = SteadyProblem("E*u = V*u - u_xx", grid, None, {"V": -1e4 * spike}, eigenvalue="E")
    with pytest.warns(FitWarning, match="changes sign"):
        solve(problem, SpectralAnsatz(4, 3, "sine"), fit_tolerance=1e3)


@pytest.mark.parametrize(
    ("seed", "qubits", "more"), [(1, 6, ""), (2, 6, ""), (1, 16, ""), (1, 6, " + u**3/1e6")]
)
def test_close_levels_that_shots_leave_mixed_are_reported_and_counted(seed, qubits, more):
    problem = two_wells(4, 0.05, None, qubits, more)
    with pytest.warns(NoiseWarning, match="cannot tell the ground state"):
        result = solve(problem, shots=10**7, seed=seed)
    error = result.error(lowest(problem, 4, 0.05)[1])
    assert 0.1 < error == pytest.approx(result.error_estimate(), rel=0.1)


def test_the_advised_shots_separate_close_levels():
    problem = two_wells(4, 0.05)
    assert solve(problem, shots=10**11, seed=2).error(lowest(problem, 4, 0.05)[1]) < 0.01


def test_close_levels_that_a_short_series_mixes_are_reported():
    problem = two_wells(4, 0.001)
    with pytest.warns(FitWarning, match="cannot tell the ground state.*more modes"):
        solve(problem, SpectralAnsatz(6, 4, "sine"))
    assert solve(problem).error(lowest(problem, 4, 0.001)[1]) < 1e-6


@pytest.mark.parametrize("qubits", [5, 20])
def test_a_level_that_stands_alone_gives_no_warning_under_shots(qubits):
    result = solve(trap(0, qubits, 5), shots=10**7, seed=1)
    assert result.eigenvalue == pytest.approx(0.5, abs=0.01)
    assert result.error_estimate() < 0.02
