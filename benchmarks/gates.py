"""Two-qubit gates on IonQ's Forte and on a patch of IBM's Heron, and a run on that patch."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeTorino

import qiskit_qvpde as qv
from qiskit_qvpde.library import (
    MatrixProductAnsatz,
    RealZGRQFT,
    SpectralAnsatz,
    UniversalLayeredAnsatz,
)
from qiskit_qvpde.testing import IonQStandIn

from .timing import Row

SEEDS = 5
# A row of six qubits and the spur that leaves it, chosen without a look at their errors.
PATCH = (0, 1, 2, 3, 4, 5, 16)


class _Patch(BackendV2):
    """Some of a device's qubits, with their own links and errors."""

    max_circuits = None
    target = None

    def __init__(self, device: BackendV2, qubits: tuple[int, ...]) -> None:
        super().__init__(name="patch")
        whole, numbers = device.target, {qubit: i for i, qubit in enumerate(qubits)}
        self.target = Target(
            dt=whole.dt, qubit_properties=[whole.qubit_properties[q] for q in qubits]
        )
        for name in ("rz", "sx", "x", "cz", "measure"):
            inside = {
                tuple(numbers[qubit] for qubit in on): facts
                for on, facts in whole[name].items()
                if numbers.keys() >= set(on)
            }
            self.target.add_instruction(whole.operation_from_name(name), inside)

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: object, **options: Any) -> Any:
        raise NotImplementedError("Simulate it with AerSimulator.from_backend.")


def _burgers(n: int) -> qv.PDEProblem:
    grid = qv.Grid(x=qv.Axis(0, 2 * np.pi, n))
    return qv.PDEProblem("u_t = 0.3*u_xx - u*u_x", grid, "sin(x)", (0, 0.8))


def _stepper(ansatz: QuantumCircuit, construction: str, **options: Any) -> Any:
    return qv.VariationalTimeStepper(
        ansatz, num_timesteps=8, scheme="forward_euler", construction=construction, **options
    )


def _error(result: qv.PDEResult) -> float:
    """Return the distance from plain NumPy's steps, over the field's change."""
    h = 2 * np.pi / 16
    u = start = np.sin(h * np.arange(16))
    for _ in range(8):
        left, right = np.roll(u, 1), np.roll(u, -1)
        u = u + 0.1 * (0.3 * (left - 2 * u + right) / h**2 - u * (right - left) / (2 * h))
    return float(np.linalg.norm(result.values()[-1] - u) / np.linalg.norm(u - start))


def run() -> Iterator[Row]:
    """Yield the error on the patch, and then each construction's deepest circuit."""
    patch = AerSimulator.from_backend(_Patch(FakeTorino(), PATCH))
    options = {"backend": patch, "total_shots": 300_000, "mitigation": qv.DampingMitigation()}
    with warnings.catch_warnings(action="ignore", category=qv.QVPDEWarning):
        runs = [
            _stepper(SpectralAnsatz(4, 4), "pointwise", seed=s, **options) for s in range(SEEDS)
        ]
        errors = [_error(stepper.evolve(_burgers(4))) for stepper in runs]
    yield "Burgers on a Heron patch, 300,000 shots", f"{100 * np.median(errors):.2g} %", "5 %"

    level_1 = generate_preset_pass_manager(1, target=patch.target, seed_transpiler=0)
    cases = [
        ("pointwise", 4, SpectralAnsatz(4, 4), "32 on Forte"),
        ("pointwise", 5, RealZGRQFT(5, 3), "64 on Forte"),
        ("readout", 4, MatrixProductAnsatz(4, 4), ""),
        ("readout", 4, UniversalLayeredAnsatz(4, 3), ""),
    ]
    with IonQStandIn() as service, warnings.catch_warnings(action="ignore"):
        devices: dict[str, dict[str, Any]] = {
            "CX": {"backend": AerSimulator()},
            "Forte": {"backend": service.backend("ionq_qpu.forte-1", gateset="native")},
            "patch by Qiskit's level 1": {"backend": patch, "transpiler": level_1},
            "patch": {"backend": patch},
        }
        for construction, n, ansatz, target in cases:
            steppers = {name: _stepper(ansatz, construction, **on) for name, on in devices.items()}
            counts = (f"{k} {s.estimate(_burgers(n)).two_qubit_gates}" for k, s in steppers.items())
            yield (
                f"two-qubit gates, {construction}, {ansatz.name}, n = {n}",
                "; ".join(counts),
                target,
            )
