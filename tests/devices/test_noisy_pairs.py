"""Noise models whose errors sit on particular qubits, and the qubits that a device is run on."""

import math

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from small_cases import WAVE, line

from qiskit_qvpde import NoiseWarning, VariationalTimeStepper
from qiskit_qvpde._devices.transpiling import transpiler_for
from qiskit_qvpde.library import RealZGRQFT

HEAT = line("u_t = u_xx/50", WAVE, n=3)


def step(**options):
    options |= {"num_timesteps": 1, "scheme": "forward_euler", "fit_tolerance": 10}
    return VariationalTimeStepper(RealZGRQFT(3, 1), **options).evolve(HEAT)


def lag(result):
    exact = step()
    return result.error(exact) / exact.error(exact.values(step=0))


def chain(qubits, gate="ecr", error=0.1):
    """A model whose gate runs from each qubit to the one before, which no plain circuit does."""
    model = NoiseModel(basis_gates=[gate, "rz", "sx", "x"])
    for pair in zip(qubits[1:], qubits, strict=False):
        model.add_quantum_error(depolarizing_error(error, 2), gate, pair)
    return model


def star(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(0, range(1, width))
    circuit.measure_all()
    return circuit


def placed(circuit):
    return [(g.name, tuple(circuit.find_bit(q).index for q in g.qubits)) for g in circuit.data]


WAYS = {
    "backend": lambda model: AerSimulator(noise_model=model),
    "sampler": lambda model: SamplerV2(options={"run_options": {"noise_model": model}}),
    "estimator": lambda model: EstimatorV2(options={"backend_options": {"noise_model": model}}),
}


@pytest.mark.filterwarnings("ignore:.*(unmitigated|mitigation)")
@pytest.mark.parametrize("way", WAYS)
def test_errors_on_particular_pairs_reach_the_result(way):
    # The qubits lie beyond the 30 or so that the simulator says it has.
    lags = [
        lag(step(**{way: WAYS[way](chain(range(40, 46), error=error))}, shots=20_000))
        for error in (1e-6, 0.1)
    ]
    assert lags[0] < 0.1
    assert lags[1] > 0.4


def test_every_gate_meets_an_error_of_a_devices_model():
    device = FakeManilaV2()
    rewrite = transpiler_for(AerSimulator(noise_model=NoiseModel.from_backend(device)))
    pairs = [qubits for name, qubits in placed(rewrite(star(4))) if name == "cx"]
    assert len(pairs) >= 3
    assert set(pairs) <= device.target["cx"].keys()


def test_a_broken_pair_of_the_model_is_avoided():
    model = chain(range(3, 9), error=0.01)
    for pair in (1, 0), (2, 1), (3, 2):
        model.add_quantum_error(depolarizing_error(0.9, 2), "ecr", pair)
    gates = placed(transpiler_for(AerSimulator(noise_model=model))(star(3)))
    assert min(min(qubits) for name, qubits in gates if name == "ecr") >= 3


@pytest.mark.parametrize("own_map", [None, [[q, q + 1] for q in range(8)]])
def test_gates_that_cannot_meet_an_error_are_warned_of(own_map):
    model = chain(range(9 if own_map else 3), "cx")
    simulator = AerSimulator(noise_model=model, coupling_map=own_map)
    with pytest.warns(NoiseWarning, match="run free of error"):
        transpiler_for(simulator)(star(4))


def test_an_error_for_all_pairs_needs_no_routing():
    model = chain(range(3), "cx")
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cx", warnings=False)
    assert transpiler_for(AerSimulator(noise_model=model))(star(4)).layout is None


def test_a_circuit_that_fits_the_first_qubits_still_goes_to_the_best():
    device = GenericBackendV2(10, coupling_map=CouplingMap.from_line(10), seed=1)
    for pair in device.target["cx"]:
        error = 0.08 if min(pair) < 4 else 0.004
        device.target.update_instruction_properties("cx", pair, InstructionProperties(1e-7, error))
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx([0, 1], [1, 2])
    circuit.measure_all()

    def success(gates):
        return math.prod(1 - device.target[name][q].error for name, q in gates if name == "cx")

    assert success(placed(transpile(circuit, device, initial_layout=[0, 1, 2]))) < 0.85
    assert success(placed(transpiler_for(device)(circuit))) > 0.99
