"""Histograms of many qubits, from every kind of device."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import transpile
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.primitives import BackendSamplerV2, StatevectorEstimator, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from small_cases import WAVE, line

from qiskit_qvpde import (
    BlowUpError,
    BudgetError,
    DampingMitigation,
    InputError,
    NoiseWarning,
    VariationalTimeStepper,
    read_in_circuit,
)
from qiskit_qvpde._devices.batch import Batch, Limits, into_jobs
from qiskit_qvpde._devices.device import journalled, load_of
from qiskit_qvpde._devices.registry import device_for
from qiskit_qvpde._devices.request import Distribution, Request
from qiskit_qvpde.library import HadamardTest, RealZGRQFT
from qiskit_qvpde.testing import IonQStandIn, trapped_ion_noise

pytestmark = pytest.mark.filterwarnings("ignore:.*no QubitProperties")


def ring(measured, shots, seed=0):
    """Four entangled qubits, whose parameters are listed against their sorted order."""
    parameters, circuit = ParameterVector("a", 4)[::-1], QuantumCircuit(4)
    for qubit, angle in enumerate(parameters):
        circuit.ry(angle, qubit)
    for control, target in [(0, 2), (1, 3), (3, 0), (2, 1), (0, 1)]:
        circuit.cx(control, target)
    values = np.random.default_rng(seed).uniform(0, 3, (len(shots), 4))
    states = [Statevector(circuit.assign_parameters(row[::-1])) for row in values]
    return Request(
        key=f"ring {measured}",
        width=4,
        measured=measured,
        shots=shots,
        circuit=lambda: (circuit, parameters),
        angles=lambda: values,
        probabilities=lambda: (state.probabilities(measured) for state in states),
    )


def pattern(width, ones, rows=2):
    """A circuit without parameters, whose one outcome is certain."""
    circuit = QuantumCircuit(width)
    circuit.x(ones)
    certain = Distribution(np.array([sum(1 << qubit for qubit in ones)]), np.ones(1))
    return Request(
        key=f"pattern {ones}",
        width=width,
        measured=range(width),
        shots=[5] * rows,
        circuit=lambda: (circuit, []),
        angles=lambda: np.zeros((rows, 0)),
        probabilities=lambda: [certain] * rows,
    )


def requests():
    return [
        ring([3, 0, 2], [3000, 2000, 3000]),
        ring([2], [2000], seed=1),
        pattern(3, [0, 1]),
        ring([0, 1, 2, 3], [2500, 3000], seed=2),
        ring([3, 0, 2], [2000], seed=3),
    ]


def check(device, asked):
    for request, rows in zip(asked, device.sample(asked), strict=True):
        assert [row.shots for row in rows] == list(request.shots)
        for row, (outcomes, chances) in zip(rows, request.distributions(), strict=True):
            assert (np.diff(row.outcomes) > 0).all()
            assert set(row.outcomes) <= set(outcomes)
            seen = np.array([row.counts[row.outcomes == outcome].sum() for outcome in outcomes])
            expected = row.shots * chances
            assert (abs(seen - expected) <= 5 * np.sqrt(expected * (1 - chances)) + 3).all()
    shots = [count for request in asked for count in request.shots]
    assert (device.spent.circuits, device.spent.shots) == (len(shots), sum(shots))
    assert device.charge(load_of(asked)) == (len(shots), sum(shots))


def chain():
    return GenericBackendV2(6, coupling_map=CouplingMap.from_line(6), noise_info=False, seed=0)


class Small(BasicSimulator):
    max_shots, max_circuits = 1100, 2

    def run(self, circuits, **options):
        assert len(circuits) <= 2
        assert options["shots"] <= 1100
        return super().run(circuits, **options)


DEVICES = {
    "drawn": dict,
    "aer": lambda: {"backend": AerSimulator()},
    "executor": lambda: {"backend": AerSimulator(), "executor": ThreadPoolExecutor(1)},
    "limited": lambda: {"backend": Small()},
    "routed": lambda: {"backend": chain()},
    "statevector sampler": lambda: {"sampler": StatevectorSampler(seed=np.random.default_rng(0))},
    "aer sampler": lambda: {"sampler": SamplerV2()},
    "routed sampler": lambda: {"sampler": BackendSamplerV2(backend=chain())},
}


@pytest.mark.parametrize("name", DEVICES)
def test_histograms_follow_the_state_vector(name):
    check(device_for(shots=1, seed=0, **DEVICES[name]()), requests())


@pytest.fixture
def service():
    with IonQStandIn(noise=trapped_ion_noise(0, 0, 0), seed=1) as stand_in:
        yield stand_in


@pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")
@pytest.mark.parametrize("name", ["ionq_simulator", "ionq_qpu.forte-1"])
@pytest.mark.parametrize("layout", [None, [7, 0, 5, 2]])
def test_ionqs_histograms_follow_the_state_vector_and_replay(service, tmp_path, name, layout):
    backend, runs = service.backend(name, "native"), []

    def moved(circuit):
        places = layout[: circuit.num_qubits]
        return transpile(circuit, backend, initial_layout=places, optimization_level=1)

    asked = [*requests(), ring([1, 0], [25_001])]
    for _ in range(2):
        device = device_for(backend=backend, transpiler=layout and moved)
        with journalled(device, tmp_path / "jobs", None) as entropy:
            device.begin(1, entropy)
            check(device, asked)
            runs.append((str(device.sample(asked[:1])), len(service.jobs)))
    assert runs[0] == runs[1]


@pytest.mark.parametrize("through", ["drawn", "backend", "sampler"])
def test_63_qubits_are_measured(through):
    backend = AerSimulator(method="stabilizer")
    options = {
        "backend": {"backend": backend},
        "sampler": {"sampler": SamplerV2.from_backend(backend)},
    }
    check(device_for(shots=1, **options.get(through, {})), [pattern(63, [0, 9, 62])])
    with pytest.raises(InputError, match="at most 63"):
        pattern(64, [0])


def test_drawn_shots_build_no_circuit_and_real_ones_no_probabilities():
    request = ring([0, 1], [10])
    device_for(shots=1).sample([replace(request, circuit=None, angles=None)])
    device = device_for(backend=AerSimulator())
    device.sample([replace(request, probabilities=None)])
    assert device.sample([replace(request, circuit=None)])[0][0].shots == 10


def test_what_cannot_be_sampled_is_refused_and_costs_nothing():
    estimator, device = device_for(estimator=StatevectorEstimator()), device_for(backend=chain())
    assert (estimator.can_sample, device.can_sample) == (False, True)
    with pytest.raises(InputError, match="Pass sampler="):
        estimator.sample(requests())
    with pytest.raises(InputError, match="needs 7 qubits"):
        device.sample([pattern(7, [0])])
    with pytest.raises(BlowUpError):
        device.sample([replace(ring([0], [1]), angles=lambda: np.full((1, 4), np.nan))])
    device.spent.budget = 29
    with pytest.raises(BudgetError, match="needs 30 shots"):
        device.sample([ring([0], [10, 20])])
    assert device.spent.shots == 0


LIMIT = st.none() | st.integers(1, 12)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 20))), st.tuples(LIMIT, LIMIT, LIMIT))
def test_jobs_keep_to_the_limits_and_give_each_row_its_shots(sizes, limits):
    wanted = [shots for rows, shots in sizes for _ in range(rows)]
    rows = np.split(np.arange(len(wanted)), np.cumsum([rows for rows, _ in sizes], dtype=int))
    batches, taken = [Batch(None, values) for values in rows[:-1]], Counter()
    for job in into_jobs(batches, [shots for _, shots in sizes], Limits(*limits)):
        size = job.shots, len(job.rows), job.shots * len(job.rows)
        assert all(most is None or n <= most for n, most in zip(size, limits, strict=True))
        assert [row for batch in job.batches for row in batch.values] == job.rows
        taken.update(dict.fromkeys(job.rows, job.shots))
    assert taken == dict(enumerate(wanted))


def test_a_sampler_is_taken_wherever_a_backend_is(tmp_path):
    problem, ansatz = line("u_t = u_xx/50", WAVE, n=3), RealZGRQFT(3, 1)
    options = {"num_timesteps": 2, "scheme": "forward_euler"}
    exact = VariationalTimeStepper(ansatz, **options).evolve(problem)
    sampler = SamplerV2(default_shots=3000)
    stepper = VariationalTimeStepper(ansatz, sampler=sampler, **options)
    result = stepper.evolve(problem, checkpoint=tmp_path / "run.npz")
    assert result.error(exact) < 0.3 * exact.error(exact.values(step=0))
    assert result.usage.shots == 3000 * result.usage.circuits == stepper.estimate(problem).shots
    with pytest.raises(InputError, match="differs in: backend"):
        VariationalTimeStepper(ansatz, shots=3000, **options).evolve(
            problem, checkpoint=tmp_path / "run.npz"
        )

    state = exact.state()
    value, error = state.value_at(0.25, sampler=sampler)
    assert 0 < abs(value - state.value_at(0.25).value) < 5 * error
    one, other = QuantumCircuit(1), QuantumCircuit(1)
    other.ry(2, 0)
    mitigated = DampingMitigation(num_points=2).run(HadamardTest(one, [], other), sampler=sampler)
    assert 0 < abs(mitigated.value - np.cos(1)) < 5 * mitigated.standard_error
    free = QuantumCircuit(1)
    free.ry(ParameterVector("a", 1)[0], 0)
    scale, angles = read_in_circuit(free, other, sampler=sampler)
    assert scale * np.cos(angles[0] / 2 - 1) == pytest.approx(1, abs=0.05)


def test_mistakes_with_a_sampler():
    with pytest.raises(InputError, match="sampler must be a BaseSamplerV2"):
        VariationalTimeStepper(num_timesteps=1, sampler=AerSimulator())
    with pytest.raises(InputError, match="sampler= or backend=, not both"):
        VariationalTimeStepper(num_timesteps=1, sampler=SamplerV2(), backend=AerSimulator())
    with pytest.warns(NoiseWarning, match="sampler has a fixed seed"):
        device_for(sampler=SamplerV2(seed=1)).sample([pattern(1, [0])])
