"""Read-out on grids of which no array fits in memory, against integrals done by hand."""

import numpy as np
import pytest
from scipy.integrate import quad

from qiskit_qvpde import Axis, Dirichlet, Grid
from qiskit_qvpde._ansatz.models import model_for
from qiskit_qvpde._results.field_state import FieldState
from qiskit_qvpde._states.trained_state import TrainedState
from qiskit_qvpde.library import SpectralAnsatz


def field(grid, basis, coefficients):
    """Return the series in functions of unit mean square."""
    qubits = [axis.num_qubits for axis in grid.axes.values()]
    model = model_for(SpectralAnsatz(qubits, 1, basis), grid.shape)
    x = np.ravel(coefficients) * 2 ** (grid.num_qubits / 2)
    return FieldState(TrainedState(model, x), grid, False)


def ring(x):
    return 2 + 0.5 * 2**0.5 * np.cos(np.pi * x)


def string(x):
    return 2**0.5 * (2 * np.sin(np.pi * x / 2) + 0.5 * np.sin(np.pi * x))


@pytest.mark.parametrize("n", [40, 62])
@pytest.mark.parametrize(
    ("boundary", "basis", "u"), [("periodic", "fourier", ring), (Dirichlet(0), "sine", string)]
)
def test_one_axis(n, boundary, basis, u):
    state = field(Grid(x=Axis(0, 2, n, boundary)), basis, [2, 0.5])
    assert state.lift is None
    assert state.value_at(0.7).value == pytest.approx(u(0.7), rel=1e-9)
    assert state.integral().value == pytest.approx(quad(u, 0, 2)[0], rel=1e-9)
    assert state.norm().value == pytest.approx(8.5**0.5, rel=1e-9)
    assert state.moment(2).value == pytest.approx(quad(lambda x: x**2 * u(x), 0, 2)[0], rel=1e-9)
    expected = quad(lambda x: x * u(x) ** 2, 0, 2)[0]
    assert state.moment(1, density=True).value == pytest.approx(expected, rel=1e-9)
    value, error = state.moment(1, density=True, shots=10**6, seed=0)
    assert abs(value - expected) < 4 * error < 0.05


@pytest.mark.parametrize("n", [20, 40])
def test_two_axes(n):
    grid = Grid(x=Axis(0, 2, n), y=Axis(0, 2, n, Dirichlet(0)))
    state = field(grid, ("fourier", "sine"), np.outer([2, 0.5], [2, 0.5]))
    assert state.value_at(0.7, 1.2).value == pytest.approx(ring(0.7) * string(1.2), rel=1e-5)
    expected = quad(ring, 0, 2)[0] * quad(lambda y: y * string(y), 0, 2)[0]
    assert state.moment((0, 1)).value == pytest.approx(expected, rel=1e-9)
