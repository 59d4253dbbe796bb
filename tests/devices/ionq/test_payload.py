import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ionq_circuits import coin
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit_ionq import GPI2Gate, MSGate, ZZGate
from qiskit_ionq.helpers import qiskit_circ_to_ionq_circ

from qiskit_qvpde._devices.batch import Batch
from qiskit_qvpde._devices.ionq.payload import Chunk, Envelope, Program, serialize, split
from qiskit_qvpde._errors import InputError

A = ParameterVector("a", 2)


def test_each_row_is_what_the_client_would_send():
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.rx(0.25, 1)
    circuit.barrier()
    circuit.cry(A[1] * A[0], 0, 2)
    circuit.id(1)
    circuit.rzz(A[0] - 1, 1, 0)
    circuit.measure(2, 0)
    values = np.array([[0.5, 2], [-3, 0.25]])
    for program, row in zip(serialize(Batch(circuit, values), "qis"), values, strict=True):
        expected = qiskit_circ_to_ionq_circ(circuit.assign_parameters(row))[0]
        assert json.loads(program.text) == expected
        assert program[1:] == (4, 3, (2,))


def native_batch(gate, values):
    circuit = QuantumCircuit(2, 1)
    circuit.append(GPI2Gate(A[0]), [0])
    circuit.append(gate, [0, 1])
    circuit.measure(0, 0)
    return Batch(circuit, np.array([values]))


def test_native_phases_are_wrapped():
    (program,) = serialize(native_batch(MSGate(A[1], -1.25, 0.125), [7.5, -3.875]), "native")
    assert json.loads(program.text) == [
        {"gate": "gpi2", "target": 0, "phase": 0.5},
        {"gate": "ms", "targets": [0, 1], "phases": [0.125, 0.75], "angle": 0.125},
    ]


@pytest.mark.parametrize("angle", [-0.1, 0.3])
def test_a_native_angle_out_of_range_is_refused(angle):
    with pytest.raises(InputError, match=r"from 0 to 0\.25 turns"):
        serialize(native_batch(ZZGate(A[1]), [0, angle]), "native")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.p(0.1, 1), "phase gates"),
        (lambda c: c.cp(0.1, 1, 2), "phase gates"),
        (lambda c: c.mcp(0.1, [1, 2], 3), "phase gates"),
        (lambda c: c.u(1, 2, 3, 1), "gate 'u' is not supported"),
        (lambda c: c.x(0), "after it was measured"),
        (lambda c: c.measure(1, 0), "one qubit"),
    ],
)
def test_circuits_that_would_be_missent_are_refused(spoil, message):
    batch = coin([0.5], width=4)
    spoil(batch.circuit)
    with pytest.raises(InputError, match=message):
        serialize(batch, "qis")


@pytest.mark.parametrize("values", [[[np.nan]], [[1.0, 2.0]], [1.0]])
def test_bad_values_are_refused(values):
    with pytest.raises(InputError, match="values"):
        serialize(Batch(coin([0]).circuit, np.array(values)), "qis")


TEXTS = st.sampled_from(["[]", "x" * 3_000_000])
PROGRAMS = st.builds(Program, TEXTS, st.integers(0, 150_000), st.integers(1, 3), st.just(0))


@given(st.lists(PROGRAMS, max_size=6), st.integers(1, 10**6))
def test_jobs_fit_the_limits_and_add_up_to_the_shots(programs, shots):
    taken = np.zeros(len(programs), dtype=int)
    for chunk in split(programs, shots, 10_000):
        members = [programs[index] for index in chunk.programs]
        assert min(shots, 5_000) <= chunk.shots <= 10_000
        assert {program.width for program in members} == {chunk.width}
        assert sum(program.num_gates for program in members) <= 150_000
        assert sum(len(program.text) for program in members) <= 10**7
        np.add.at(taken, chunk.programs, chunk.shots)
    assert (taken == shots).all()


def test_jobs_are_filled_to_the_limit():
    assert [len(c.programs) for c in split([Program("[]", 1, 1, 0)] * 5001, 1, 10)] == [5000, 1]
    assert [len(c.programs) for c in split([Program("[]", 50_000, 1, 0)] * 4, 1, 10)] == [3, 1]


def test_one_circuit_beyond_the_limits_is_refused():
    with pytest.raises(InputError, match="150,001 gates"):
        split([Program("[]", 150_001, 1, 0)], 1, 10)


def test_metadata_stays_small_however_many_circuits(service):
    envelope = Envelope(service.backend("ionq_qpu.aria-1"))
    job = json.loads(envelope.body(Chunk(2, 7, [0] * 5000), serialize(coin([1]), "qis"), "name"))
    assert len(job["input"]["circuits"]) == 5000
    assert max(map(len, job["metadata"].values())) <= 400


def test_a_rehearsal_has_another_digest_than_a_real_run(service):
    envelope = Envelope(service.backend())
    assert envelope.digest("127.0.0.1", [], []) != envelope.digest("another host", [], [])
