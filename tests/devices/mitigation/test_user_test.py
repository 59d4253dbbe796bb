"""Mitigation of one Hadamard test, without a PDE."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate, UnitaryGate, XGate
from qiskit.circuit.random import random_circuit
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import Pauli, Statevector, random_unitary
from qiskit_aer import AerSimulator

from qiskit_qvpde import DampingMitigation, InputError
from qiskit_qvpde._devices.mitigation.user_test import point_of
from qiskit_qvpde._numerics.simulator.skeleton import count_cx, lower
from qiskit_qvpde.library import (
    ZGRQFT,
    AdderGate,
    DiagonalGate,
    HadamardTest,
    RealZGRQFT,
    SpectralAnsatz,
    UniversalLayeredAnsatz,
)
from qiskit_qvpde.library._cell import CellGate
from qiskit_qvpde.testing import trapped_ion_noise

LAYERED = UniversalLayeredAnsatz(2, 1)


def bound(ansatz, seed=0):
    return ansatz.assign_parameters(np.random.default_rng(seed).normal(size=ansatz.num_parameters))


def simulated(test):
    return Statevector(test).expectation_value(Pauli("Z"), [0]).real


def without_noise(test, values=None):
    return DampingMitigation(num_points=2).run(test, values, estimator=StatevectorEstimator())


def pair(ansatz, operators, part="real"):
    return HadamardTest(bound(ansatz, 1), operators, bound(ansatz, 2), part)


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


TESTS = {
    "layered": lambda: pair(LAYERED, [AdderGate(2)]),
    "real series": lambda: pair(RealZGRQFT(3, 1), [DiagonalGate(bound(RealZGRQFT(3, 1)))]),
    "complex series": lambda: pair(ZGRQFT(3, 1), [AdderGate(3, -1)], "imag"),
    "cosines": lambda: pair(SpectralAnsatz(3, 2, "cosine"), [CellGate(3, 0)]),
    "conjugate": lambda: pair(ZGRQFT(2, 1), [DiagonalGate(bound(ZGRQFT(2, 1))).inverse()]),
    "some qubits": lambda: pair(
        ZGRQFT(3, 2), [(DiagonalGate(bound(LAYERED)), [2, 0]), (AdderGate(2), [2, 1]), (XGate(), 1)]
    ),
    "matrix": lambda: pair(LAYERED, [UnitaryGate(random_unitary(4, seed=0))], "imag"),
    "unlike states": lambda: HadamardTest(bound(LAYERED), [], bound(ZGRQFT(2, 1))),
    "no angles": lambda: HadamardTest(bell(), [(XGate(), 0)], bell()),
    "zero angles": lambda: HadamardTest(LAYERED.assign_parameters([0] * 6), [], bell()),
}


@pytest.mark.parametrize("name", TESTS)
def test_a_perfect_device_has_factor_one(name):
    test = TESTS[name]()
    outcome = without_noise(test)
    assert outcome == pytest.approx((simulated(test), 0, simulated(test), 1), abs=1e-9)
    assert point_of(test, None).shape.calibration(2).means().min() > 0.2


@given(st.integers(0, 10**6), st.sampled_from(["real", "imag"]))
def test_any_circuits(seed, part):
    bra, operator, ket = (random_circuit(2, 2, seed=seed + i) for i in range(3))
    test = HadamardTest(bra, [operator], ket, part)
    assert without_noise(test)[::3] == pytest.approx((simulated(test), 1), abs=1e-8)


@pytest.mark.parametrize("ansatz", [LAYERED, RealZGRQFT(4, 2), ZGRQFT(4, 1)])
@pytest.mark.parametrize("seed", [0, 1])
def test_freeing_the_angles_adds_no_two_qubit_gate(ansatz, seed):
    test = HadamardTest(bound(ansatz), [AdderGate(ansatz.num_qubits)], bound(ansatz, seed))
    assert point_of(test, None).circuit()[0].count_ops()["cx"] <= count_cx(lower(test)[0])


def test_free_parameters_by_position_and_by_dict():
    angle = Parameter("α")
    operators = [RZZGate(2 * angle), DiagonalGate(LAYERED)]
    for bra in (LAYERED, UniversalLayeredAnsatz(2, 1)):
        test = HadamardTest(bra, operators, LAYERED)
        values = np.linspace(0.2, 1.7, test.num_parameters)
        exact = simulated(test.assign_parameters(values))
        for given_values in (values, dict(zip(test.parameters, values, strict=True))):
            assert without_noise(test, given_values).value == pytest.approx(exact)


@pytest.mark.parametrize("values", [None, [1] * 5, [np.nan] * 6, [1j] * 6, "abcdef", {"θ[0]": 1}])
def test_bad_parameter_values(values):
    with pytest.raises(InputError, match="each of the test's 6 parameters"):
        without_noise(HadamardTest(LAYERED, [], LAYERED), values)


def test_stale_parts_are_never_measured():
    test = HadamardTest(LAYERED, [AdderGate(2)], LAYERED)
    with pytest.raises(InputError, match=r"bound after.*parameter_values"):
        without_noise(bound(test))
    with pytest.raises(InputError, match="changed after"):
        without_noise(test.assign_parameters(list(test.parameters)[::-1]), np.arange(6))
    for change in (lambda t: t.x(0), lambda t: t.measure_all(), lambda t: t.ket.ry(0.3, 0)):
        test = pair(LAYERED, [])
        change(test)
        with pytest.raises(InputError, match="changed after"):
            without_noise(test)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no noise to mitigate"),
        ({"shots": 0}, "shots"),
        ({"shots": 10, "seed": -1}, "seed"),
        ({"backend": "aer"}, "backend"),
        ({"estimator": StatevectorEstimator(), "transpiler": 1}, "transpiler"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        DampingMitigation().run(pair(LAYERED, []), **options)


def test_only_a_hadamard_test_is_taken():
    with pytest.raises(InputError, match="got QuantumCircuit"):
        without_noise(bell())


@pytest.mark.parametrize("kind", ["backend", "estimator"])
def test_unequal_readout_error_cancels_and_the_circuit_is_transpiled_once(kind):
    backend = AerSimulator(noise_model=trapped_ion_noise(0, 0, (0.02, 0.2)))
    device = backend if kind == "backend" else BackendEstimatorV2(backend=backend)
    test, seen = pair(LAYERED, [AdderGate(2)]), []
    outcome = DampingMitigation(num_points=2).run(
        test, shots=20_000, seed=1, transpiler=lambda c: seen.append(c) or c, **{kind: device}
    )
    assert outcome.factor == pytest.approx(0.78, abs=0.04)
    assert abs(outcome.value - simulated(test)) < 5 * outcome.standard_error < 0.08
    assert len(seen) == 1
