"""A small recorded run, and a user who takes its circuits to a simulator by hand."""

import json

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from small_cases import line

from qiskit_qvpde import CountsNeeded, VariationalTimeStepper
from qiskit_qvpde.library import RealZGRQFT

DRIFT = line("u_t = -0.3*u_x", "1 + sin(2*pi*x)", n=3)


def stepper(ansatz=None, **options):
    options = {"num_timesteps": 2, "scheme": "forward_euler", "shots": 2000} | options
    return VariationalTimeStepper(ansatz or RealZGRQFT(3, 1), fit_tolerance=10, **options)


def chances(circuit):
    """Each outcome's probability, from Qiskit's own simulation of the qubits in use."""
    used = sorted({circuit.find_bit(q).index for item in circuit.data for q in item.qubits})
    state, read = Statevector.from_int(0, 2 ** len(used)), {}
    for item in circuit.data:
        wires = [used.index(circuit.find_bit(qubit).index) for qubit in item.qubits]
        if item.name == "measure":
            read[circuit.find_bit(item.clbits[0]).index] = wires[0]
        elif item.name != "barrier":
            state = state.evolve(item.operation, wires)
    return state.probabilities([read[bit] for bit in sorted(read)])


def counts_for(needed, fraction=1):
    rng, tables = np.random.default_rng(list(needed.circuits[0].name.encode())), []
    for circuit, shots in zip(needed.circuits, needed.shots, strict=True):
        exact = chances(circuit)
        drawn = rng.multinomial(int(shots * fraction), exact / exact.sum()).tolist()
        tables.append({f"{k:0{circuit.num_clbits}b}": n for k, n in enumerate(drawn) if n})
    return tables


def needs(call):
    with pytest.raises(CountsNeeded) as caught:
        call()
    return caught.value


def by_hand(call, fraction=1):
    """Return an offline run's result, and the batches that it asked for."""
    asked = []
    while True:
        try:
            return call(), asked
        except CountsNeeded as needed:
            with needed.path.open("x") as file:
                json.dump(counts_for(needed, fraction), file)
            asked.append(needed)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same(one, other):
    assert one.usage == other.usage
    for name in one.problem.fields:
        assert np.array_equal(one.values(name), other.values(name))
        assert np.array_equal(one.standard_errors[name], other.standard_errors[name])
        assert np.array_equal(one.error_estimate(name), other.error_estimate(name))
