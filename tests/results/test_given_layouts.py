"""Transpiled circuits and `initialize`, as data and as ansätze."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import real_amplitudes
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap

from qiskit_qvpde import (
    Axis,
    Grid,
    InputError,
    PDEProblem,
    PDEResult,
    VariationalTimeStepper,
    read_in_circuit,
)

GRID = Grid(x=Axis(0, 1, 3))
AMPLITUDES = np.array([3, -1, 4, 1, -5, 9, 2, 6]) / 173**0.5


def start(circuit, grid=GRID):
    return PDEProblem("u_t = -u", grid, circuit, (0, 0.1)).initial["u"]


def on_a_line(circuit, layout, width=5, level=1):
    return transpile(
        circuit,
        coupling_map=CouplingMap.from_line(width),
        basis_gates=["rz", "sx", "x", "cz"],
        initial_layout=list(layout),
        optimization_level=level,
        seed_transpiler=0,
    )


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.permutations(range(5)), st.integers(0, 1000), st.integers(0, 3))
def test_a_transpiled_circuit_is_the_state_that_it_was(layout, seed, level):
    circuit = random_circuit(3, 4, seed=seed)
    values = start(on_a_line(circuit, layout[:3], level=level))
    assert values == pytest.approx(Statevector(circuit).data, abs=1e-6)


def initialized():
    circuit = QuantumCircuit(3)
    circuit.initialize(AMPLITUDES)
    return circuit


def test_initialize_is_its_amplitudes_however_it_is_wrapped():
    wrapped, late = QuantumCircuit(3), QuantumCircuit(3)
    wrapped.append(initialized().to_instruction(), range(3))
    late.h(0)
    late.x(2)
    late.compose(initialized(), inplace=True)
    for circuit in (initialized(), wrapped, late, on_a_line(initialized(), [90, 93, 91], 127)):
        values = start(circuit)
        assert values == pytest.approx(AMPLITUDES, abs=1e-7)
        assert values.dtype == float
    plate = Grid(x=Axis(0, 1, 1), y=Axis(0, 1, 2))
    assert start(late, plate) == pytest.approx(AMPLITUDES.reshape(2, 4))


def test_a_circuit_that_leaves_no_single_state_is_refused():
    entangled, measured = initialized(), initialized()
    entangled.initialize("0", [1])
    measured.measure_all()
    with pytest.raises(InputError, match="entangled"):
        start(entangled)
    with pytest.raises(InputError, match="'measure'"):
        start(measured)


def test_a_transpiled_ansatz_keeps_the_meaning_of_its_angles(tmp_path):
    ansatz = real_amplitudes(3, entanglement="full")
    routed, angles = on_a_line(ansatz, [3, 1, 2]), np.linspace(0.2, 1.3, ansatz.num_parameters)
    problem = PDEProblem("u_t = -u", GRID, routed.assign_parameters(angles), (0, 0.1))
    VariationalTimeStepper(routed, num_timesteps=1).evolve(problem).save(tmp_path / "run.npz")
    state = PDEResult.load(tmp_path / "run.npz").state()
    found = state.scale * Statevector(ansatz.assign_parameters(state.angles)).data
    assert found == pytest.approx(Statevector(ansatz.assign_parameters(angles)).data / 1.1)


def test_a_checkpoint_that_holds_an_ansatz_with_its_layout_resumes(tmp_path, monkeypatch):
    routed, path = on_a_line(real_amplitudes(3), [2, 1, 0], 3), tmp_path / "run.npz"
    problem = PDEProblem("u_t = -u", GRID, AMPLITUDES, (0, 0.1))
    with monkeypatch.context() as patch:
        patch.setattr("qiskit_qvpde._settings.logical_ansatz", lambda ansatz: ansatz)
        VariationalTimeStepper(routed, num_timesteps=1).evolve(problem, checkpoint=path)
    result = VariationalTimeStepper(routed, num_timesteps=1).evolve(problem, checkpoint=path)
    assert result.values(step=-1) == pytest.approx(AMPLITUDES / 1.1, abs=1e-6)


def test_an_ansatz_that_is_routed_through_ancillas_is_refused():
    with pytest.raises(InputError, match="before transpiling"):
        VariationalTimeStepper(on_a_line(real_amplitudes(3), [0, 4, 2]), num_timesteps=1)


def test_a_target_to_read_in_may_be_initialized_and_transpiled():
    ansatz = real_amplitudes(3)
    scale, angles = read_in_circuit(ansatz, on_a_line(initialized(), [2, 0, 1], 3), seed=1)
    found = scale * Statevector(ansatz.assign_parameters(angles)).data
    assert found == pytest.approx(AMPLITUDES, abs=1e-3)
