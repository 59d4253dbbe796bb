import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from qiskit.circuit import ParameterVector, QuantumRegister
from qiskit.quantum_info import Statevector

from qiskit_qvpde._errors import InputError
from qiskit_qvpde._numerics.series.modes import synthesize
from qiskit_qvpde._numerics.simulator.skeleton import count_cx, is_variable, lower
from qiskit_qvpde.library import ZGRQFT, RealZGRQFT, SpectralAnsatz
from qiskit_qvpde.library._series import series_of

BASES = ["fourier", "cosine", "sine", "quarter_wave", "quarter_wave_sine"]
SAMPLES = [
    RealZGRQFT(2, 0),
    RealZGRQFT(3, 1),
    RealZGRQFT(5, 3),
    ZGRQFT(1, 0),
    ZGRQFT(4, 2),
    ZGRQFT((2, 3), (0, 1)),
    SpectralAnsatz(2, 0, "sine", complex_valued=True),
    SpectralAnsatz(3, 3, "cosine"),
    SpectralAnsatz((3, 2, 2), (2, 0, 1), ("sine", "fourier", "quarter_wave")),
    SpectralAnsatz((2, 2), (2, 1), ("quarter_wave_sine", "fourier"), complex_valued=True),
]


def check_circuit(ansatz):
    angles = np.random.default_rng(0).uniform(-7, 7, ansatz.num_parameters)
    state = Statevector(ansatz.assign_parameters(angles)).data
    assert np.allclose(
        synthesize(ansatz._basis, series_of(ansatz).coefficients(angles)).ravel(), state
    )
    assert series_of(ansatz).coefficients(0 * angles).flat[0] == pytest.approx(1)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("n", range(1, 6))
def test_spectral_circuits_prepare_their_series(basis, n):
    for m in range(n + 1):
        check_circuit(SpectralAnsatz(n, m, basis))


@pytest.mark.parametrize("n", range(1, 7))
def test_fourier_circuits_prepare_their_series(n):
    for m in range(n):
        check_circuit(ZGRQFT(n, m))
    for m in range(n - 1):
        check_circuit(RealZGRQFT(n, m))


@pytest.mark.parametrize(
    "ansatz",
    [
        *SAMPLES,
        RealZGRQFT(9, 4),
        SpectralAnsatz(8, 7),
        SpectralAnsatz(9, 9, "cosine"),
        SpectralAnsatz(8, 3, "sine"),
    ],
)
def test_several_axes_and_large_registers(ansatz):
    check_circuit(ansatz)


@given(st.sampled_from(SAMPLES), st.data())
def test_angles_invert_any_batch_of_coefficients(ansatz, data):
    entries = st.sampled_from([0.0, -0.0, 1.0, -1.0, 1e-200]) | st.floats(-5, 5)
    parts = data.draw(arrays(float, (2, 3, *(m.count for m in ansatz._basis)), elements=entries))
    coefficients = parts[0] if ansatz._is_real else parts[0] + 1j * parts[1]
    scales, angles = series_of(ansatz).angles(coefficients)
    assert np.isrealobj(scales)
    assert angles.shape == (3, ansatz.num_parameters)
    rebuilt = np.einsum("b,b...->b...", scales, series_of(ansatz).coefficients(angles))
    assert np.allclose(rebuilt, coefficients, atol=1e-12)


@pytest.mark.parametrize("ansatz", SAMPLES)
@pytest.mark.parametrize("spread", [0, 3])
def test_jacobian_matches_finite_differences(ansatz, spread):
    angles = spread * np.random.default_rng(0).normal(size=ansatz.num_parameters)
    steps = 1e-6 * np.eye(len(angles))
    slopes = (
        series_of(ansatz).coefficients(angles + steps)
        - series_of(ansatz).coefficients(angles - steps)
    ) / 2e-6
    assert series_of(ansatz).jacobian(angles).shape == slopes.shape
    assert np.allclose(series_of(ansatz).jacobian(angles), slopes, atol=1e-8)


def test_real_read_in_is_a_low_pass_filter():
    values = np.random.default_rng(0).normal(size=32) - 2
    spectrum = np.fft.rfft(values) * (np.arange(17) < 4)
    ansatz = RealZGRQFT(5, 2)
    scale, angles = ansatz.read_in(values)
    state = Statevector(ansatz.assign_parameters(angles)).data
    assert scale > 0
    assert np.allclose(scale * state, np.fft.irfft(spectrum))
    assert np.allclose(ansatz.read_in(state)[1], angles)


def test_the_first_axis_is_the_most_significant():
    x, y = np.meshgrid(np.arange(8) / 8, np.arange(4) / 4, indexing="ij")
    values = 1j * np.exp(2j * np.pi * (x - y)) - 0.5 * np.exp(-4j * np.pi * x)
    ansatz = ZGRQFT((3, 2), (1, 0))
    scale, angles = ansatz.read_in(values)
    assert np.allclose(scale * Statevector(ansatz.assign_parameters(angles)).data, values.ravel())
    assert np.allclose(ansatz.read_out(*ansatz.read_in(values.ravel())), values)


@pytest.mark.parametrize("basis", BASES)
def test_a_complete_basis_holds_anything(basis):
    values = np.random.default_rng(0).normal(size=(8, 4))
    ansatz = SpectralAnsatz((3, 2), (3, 2), basis)
    assert np.allclose(ansatz.read_out(*ansatz.read_in(values)), values)


def test_parameter_counts():
    assert RealZGRQFT(20, 4).num_parameters == 30
    assert ZGRQFT((6, 6), 3).num_parameters == 511
    assert SpectralAnsatz((6, 6), 6, "Quarter-Wave").num_parameters == 4095
    assert SpectralAnsatz(4, 2, complex_valued=True).num_parameters == 7


@pytest.mark.parametrize("ansatz", SAMPLES)
def test_each_parameter_is_one_rotation(ansatz):
    angles = [op.angle for op in lower(ansatz)[0] if is_variable(op.angle)]
    assert all(angles.count(parameter) >= 1 for parameter in ansatz.parameters)
    assert len(angles) - ansatz.num_parameters in (0, isinstance(ansatz, RealZGRQFT))


def test_gates_grow_linearly_with_the_grid():
    small, middle, large = (count_cx(lower(ZGRQFT(n, 3))[0]) for n in (5, 10, 15))
    assert small == 41
    assert large - middle == middle - small == 35


@pytest.mark.parametrize("ansatz", SAMPLES)
def test_settings_rebuild_it(ansatz):
    twin = type(ansatz)(**json.loads(json.dumps(ansatz._settings)))
    assert twin._basis == ansatz._basis
    assert [p.name for p in twin.parameters] == [p.name for p in ansatz.parameters]
    assert twin._is_real == ansatz._is_real


def test_equal_axes_share_their_tables():
    assert RealZGRQFT(5, 3)._basis[0] is RealZGRQFT(5, 3)._basis[0]


def test_copies_are_intact():
    ansatz = RealZGRQFT(4, 2, parameter_prefix="φ", name="u")
    for twin in (ansatz.copy(), ansatz.copy("v"), pickle.loads(pickle.dumps(ansatz))):
        assert twin._is_intact()
        assert twin.parameters[0].name == "φ[0]"


def swap_transform(ansatz):
    other = SpectralAnsatz(3, 1).data[1].operation
    ansatz.data[1] = ansatz.data[1].replace(operation=other)


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c.x(0),
        lambda c: c.data.pop(),
        lambda c: c.clear(),
        lambda c: c.measure_all(),
        lambda c: c.add_register(QuantumRegister(1)),
        lambda c: c.assign_parameters([0.1, 0.2, 0.3], inplace=True),
        lambda c: c.assign_parameters({c.parameters[0]: 2 * c.parameters[0]}, inplace=True),
        lambda c: c.assign_parameters(ParameterVector("x", 3)[::-1], inplace=True),
        lambda c: setattr(c, "global_phase", 1),
        swap_transform,
    ],
)
def test_a_changed_copy_refuses_the_closed_forms(change):
    ansatz = SpectralAnsatz(3, 2)
    changed = ansatz.copy()
    change(changed)
    assert ansatz._is_intact()
    assert not changed._is_intact()
    with pytest.raises(InputError, match="original ansatz"):
        changed.read_in(np.ones(8))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: RealZGRQFT(5, 4), "got 4 with 5 qubits. Use num_fourier_qubits=3"),
        (lambda: RealZGRQFT((4, 4), 1), "one axis"),
        (lambda: RealZGRQFT(4.5, 1), "whole number"),
        (lambda: RealZGRQFT(4, 1, parameter_prefix=""), "must be text"),
        (lambda: ZGRQFT((3, 3), (1, 3)), "got 3 with 3 qubits"),
        (lambda: ZGRQFT((3, 3), (1, 1, 1)), "each of 2 axes"),
        (lambda: ZGRQFT((), ()), "one or more axes"),
        (lambda: ZGRQFT(40, 30), "at most"),
        (lambda: SpectralAnsatz(3, 4), "num_mode_qubits <= num_qubits"),
        (lambda: SpectralAnsatz(3, 1, "legendre"), "'quarter_wave'"),
        (lambda: SpectralAnsatz(3, 1, ("sine", "sine")), "each of 1 axes"),
        (lambda: SpectralAnsatz(3, 1, complex_valued="no"), "True or False"),
        (lambda: RealZGRQFT(3, 1).read_in(np.ones(7)), r"shaped \(8,\) or flat"),
        (lambda: ZGRQFT((1, 2), 0).read_in(np.ones((4, 2))), r"shaped \(2, 4\)"),
        (lambda: RealZGRQFT(3, 1).read_in([np.nan] * 8), "finite"),
        (lambda: RealZGRQFT(3, 1).read_in([1j] * 8), "is real"),
        (lambda: RealZGRQFT(3, 1).read_in("sin(x)"), "numeric"),
        (lambda: RealZGRQFT(3, 1).read_in(np.sin), "numeric"),
        (lambda: RealZGRQFT(3, 1).read_out(1, [0.1]), "2 real angles"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
