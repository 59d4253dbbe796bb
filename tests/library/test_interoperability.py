"""Every gate and circuit through the things that people do with Qiskit objects."""

import copy
import io
import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2

from qiskit_qvpde.library import (
    ZGRQFT,
    AdderGate,
    DiagonalGate,
    HadamardTest,
    MatrixProductAnsatz,
    RealZGRQFT,
    SpectralAnsatz,
)
from qiskit_qvpde.library._cell import CellGate
from qiskit_qvpde.library._series_diagonal import SeriesDiagonalGate


def holding(*gates):
    circuit = QuantumCircuit(max(gate.num_qubits for gate in gates))
    for qubit in range(circuit.num_qubits):
        circuit.ry(0.4 + qubit, qubit)
    for gate in gates:
        circuit.append(gate, range(gate.num_qubits))
    return circuit


def with_phase():
    state = ZGRQFT(2, 0)
    state.global_phase = 0.8
    return state


BUILDERS = {
    "real Fourier": lambda: RealZGRQFT(3, 1),
    "complex Fourier": lambda: ZGRQFT((2, 1), (1, 0)),
    "spectral": lambda: SpectralAnsatz((2, 2), (1, 2), ("quarter_wave", "sine")),
    "one complex mode": lambda: SpectralAnsatz(2, 0, "sine", complex_valued=True),
    "matrix product": lambda: MatrixProductAnsatz(4, 2),
    "complex matrix product": lambda: MatrixProductAnsatz((2, 1), 2, complex_valued=True),
    "Adders": lambda: holding(AdderGate(3), AdderGate(3, 2), AdderGate(2, -1)),
    "controlled Adders": lambda: holding(
        AdderGate(2).control(),
        AdderGate(3),
        AdderGate(2, 2).control(ctrl_state=0),
        AdderGate(1).control(2),
    ),
    "Diagonal": lambda: holding(DiagonalGate(with_phase())),
    "adjoint Diagonal": lambda: holding(DiagonalGate(with_phase()).inverse()),
    "cells": lambda: holding(CellGate(2, 1), CellGate(2, 3)),
    "series": lambda: holding(SeriesDiagonalGate((2,), (1,), ParameterVector("c", 3))),
    "test": lambda: HadamardTest(
        ZGRQFT(2, 0), [AdderGate(2), DiagonalGate(SpectralAnsatz(2, 1))], ZGRQFT(2, 0), "imag"
    ),
}


@pytest.fixture(params=BUILDERS)
def case(request):
    """A circuit with free parameters, some angles, and its state at them."""
    build = BUILDERS[request.param]
    angles = np.random.default_rng(0).uniform(-3, 3, build().num_parameters)
    return build(), angles, Statevector(build().assign_parameters(angles)).data


def state(circuit, angles=()):
    return Statevector(circuit.assign_parameters(angles)).data


def through_qpy(circuit):
    file = io.BytesIO()
    qpy.dump(circuit, file)
    file.seek(0)
    return qpy.load(file)[0]


@pytest.mark.parametrize(
    "route",
    [
        lambda c: c.copy(),
        copy.deepcopy,
        lambda c: pickle.loads(pickle.dumps(c)),
        through_qpy,
        lambda c: QuantumCircuit(c.num_qubits).compose(c),
        lambda c: QuantumCircuit(c.num_qubits).compose(c.to_gate()),
        lambda c: c.decompose(),
        lambda c: c.inverse().inverse(),
        lambda c: c.assign_parameters(ParameterVector("other", c.num_parameters)),
        lambda c: transpile(c, basis_gates=["u", "cx"], optimization_level=1),
        lambda c: transpile(through_qpy(c), basis_gates=["u", "cx"], optimization_level=0),
    ],
)
def test_the_state_survives(case, route):
    circuit, angles, expected = case
    assert np.allclose(state(route(circuit), angles), expected)
    assert np.allclose(state(circuit, angles), expected)


def test_binding_in_two_steps_after_the_definition_was_built(case):
    circuit, angles, expected = case
    boxes = [each for each in circuit.data if each.name != "cx"]
    assert all(each.operation.definition is not None for each in boxes)
    first = dict(zip(circuit.parameters[::2], angles[::2], strict=True))
    assert np.allclose(state(circuit.assign_parameters(first), angles[1::2]), expected)


def test_openqasm_keeps_the_phase(case):
    circuit, angles, expected = case
    assert np.allclose(state(qasm3.loads(qasm3.dumps(circuit.assign_parameters(angles)))), expected)
    assert np.allclose(state(qasm3.loads(qasm3.dumps(circuit)), angles), expected)


def test_inverse_undoes_it(case):
    circuit, angles, _ = case
    both = circuit.compose(circuit.inverse()).assign_parameters(angles)
    assert np.allclose(Operator(both).data, np.eye(2**circuit.num_qubits))


def test_control_keeps_the_phase(case):
    circuit, angles, expected = case
    controlled = QuantumCircuit(circuit.num_qubits + 1)
    controlled.h(0)
    controlled.compose(circuit.control(annotated=False), inplace=True)
    idle, active = state(controlled, angles).reshape(-1, 2).T * np.sqrt(2)
    assert idle[0] == pytest.approx(1)
    assert np.allclose(active, expected)


def test_aer_prepares_the_same_state(case):
    circuit, angles, expected = case
    simulator = AerSimulator()
    circuit.save_statevector()
    compiled = transpile(circuit, simulator, optimization_level=1)
    binds = [{p: [angle] for p, angle in zip(compiled.parameters, angles, strict=True)}]
    result = simulator.run(compiled, parameter_binds=binds).result()
    assert result.get_statevector().equiv(expected)


@pytest.mark.parametrize("ctrl_state", [0, 1])
@pytest.mark.parametrize("part", [ZGRQFT(2, 0), DiagonalGate(ZGRQFT(1, 0))])
def test_aer_binds_the_controlled_versions(part, ctrl_state):
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.compose(part.control(ctrl_state=ctrl_state, annotated=False), inplace=True)
    job = EstimatorV2().run([(transpile(circuit, AerSimulator()), SparsePauliOp("IIX"), [1, 2, 3])])
    expected = state(QuantumCircuit(2).compose(part), [1, 2, 3])[0].real
    assert job.result()[0].data.evs == pytest.approx(expected)


def test_boxes_are_prefixed_and_labelled(case):
    circuit, _, _ = case
    # Aer would take a gate named "diagonal" for its own.
    assert all(
        each.name.startswith("qvpde_") for each in circuit.data if not each.is_standard_gate()
    )
    drawing = str(circuit.draw("text", fold=-1)).lower()
    assert "qvpde" not in drawing


def test_matplotlib_draws_the_labels():
    figure = BUILDERS["test"]().draw("mpl")
    texts = {text.get_text() for text in figure.axes[0].texts}
    plt.close(figure)
    assert {"bra or ket", "Adder(+1)", "Diagonal"} <= texts


def test_importing_the_library_pulls_in_nothing_heavy():
    script = (
        "import sys, qiskit; before = set(sys.modules); import qiskit_qvpde.library; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    added = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    heavy = {"sympy", "matplotlib", "nevergrad", "qiskit_aer", "qiskit_ionq", "scipy"}
    assert "qiskit_qvpde" in added.decode().split()
    assert heavy.isdisjoint(added.decode().split())
