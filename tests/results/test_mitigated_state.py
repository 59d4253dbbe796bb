"""A field's measurements on a noisy backend, against sums over its grid values."""

import numpy as np
import pytest
from qiskit_aer import AerSimulator

from qiskit_qvpde import (
    Axis,
    DampingMitigation,
    Grid,
    InputError,
    PDEProblem,
    VariationalTimeStepper,
)
from qiskit_qvpde.library import ZGRQFT, RealZGRQFT
from qiskit_qvpde.testing import trapped_ion_noise

X = np.arange(8) / 8


def state_of(initial, ansatz):
    problem = PDEProblem("u_t = u_xx", Grid(x=Axis(0, 1, 3)), initial, (0, 1e-9))
    return VariationalTimeStepper(ansatz, num_timesteps=1).evolve(problem).state()


@pytest.mark.parametrize(
    ("method", "arguments", "truth"),
    [
        ("value_at", [0.25], 3),
        ("integral", [], 2),
        ("moment", [1], np.mean(X * (2 + np.sin(2 * np.pi * X)))),
    ],
)
def test_mitigation_removes_most_of_the_bias(method, arguments, truth):
    measure = getattr(state_of("2 + sin(2*pi*x)", RealZGRQFT(3, 1)), method)
    run = {
        "backend": AerSimulator(noise_model=trapped_ion_noise(0.015)),
        "shots": 30_000,
        "seed": 1,
    }
    raw, mitigated = (measure(*arguments, **run, mitigation=m) for m in (None, DampingMitigation()))
    assert abs(raw.value - truth) > 0.1 * truth
    assert abs(mitigated.value - truth) < min(abs(raw.value - truth) / 3, 3 * mitigated[1])


def test_a_complex_field_and_a_density_are_mitigated_too():
    state = state_of("2*I + exp(2*pi*I*x)", ZGRQFT(3, 1))
    run = {"backend": AerSimulator(noise_model=trapped_ion_noise(0.01)), "shots": 30_000, "seed": 1}
    found = state.integral(**run, mitigation=DampingMitigation())
    assert abs(found.value - 2j) < abs(state.integral(**run).value - 2j) / 3
    found = state.moment(1, density=True, **run, mitigation=DampingMitigation())
    assert abs(found.value - np.mean(X * abs(2j + np.exp(2j * np.pi * X)) ** 2)) < 3 * found[1]


def test_the_error_counts_a_factor_that_rows_share():
    # The rows of this moment all have one sign, so a common factor's error adds up over them.
    mitigation = DampingMitigation(num_points=1)
    state = state_of(np.eye(8)[7] + 0.0, ZGRQFT(3, 2))
    found = [state.moment(3, shots=4000, seed=s, mitigation=mitigation) for s in range(40)]
    values, errors = np.transpose(found)
    assert 0.7 < np.std(values) / np.mean(errors) < 1.3


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"mitigation": DampingMitigation()}, "no noise to mitigate"),
        ({"mitigation": True, "shots": 10}, r"DampingMitigation\(\)"),
    ],
)
def test_bad_mitigation_is_refused(run, message):
    with pytest.raises(InputError, match=message):
        state_of("2 + sin(2*pi*x)", RealZGRQFT(3, 1)).integral(**run)
