"""Circuits that version 0.1.0 stored, with the states that it simulated for them."""

import pickle
from pathlib import Path

import numpy as np
from qiskit import qpy
from qiskit.quantum_info import Statevector

DATA = Path(__file__).parents[1] / "data"


def test_released_pickles_and_qpy_files_load():
    circuits, states = pickle.loads((DATA / "version_1_circuits.pickle").read_bytes())
    with (DATA / "version_1_circuits.qpy").open("rb") as file:
        plain = qpy.load(file)
    for circuit, twin, state in zip(circuits, plain, states, strict=True):
        angles = 0.2 + 0.3 * np.arange(circuit.num_parameters)
        assert np.allclose(Statevector(circuit.assign_parameters(angles)).data, state)
        assert np.allclose(Statevector(twin.assign_parameters(angles)).data, state)
        if hasattr(circuit, "read_out"):
            assert np.allclose(circuit.read_out(1, angles).ravel(), state)
            assert np.allclose(circuit.read_out(*circuit.read_in(state)).ravel(), state)


def test_pickled_circuits_and_results_of_the_second_release_load():
    stored = (DATA / "version_2" / "objects.pickle").read_bytes()
    circuits, results, state, norm = pickle.loads(stored)
    for circuit, values in circuits:
        bound = circuit.assign_parameters(np.ones(circuit.num_parameters))
        assert np.allclose(Statevector(bound).data, values)
    for result, values in results:
        assert np.allclose(result.values(), values)
    assert np.isclose(state.norm().value, norm.value)
