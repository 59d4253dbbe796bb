"""The pointwise construction's error for a total of shots, beside a referee's three controls.

Errors are relative to the change of the field, as medians over seeds. The truth is plain NumPy on
the same grid and steps, or the exact run where the ansatz leaves modes out.
"""

from __future__ import annotations

import contextlib
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from qiskit.circuit.library import StatePreparation
from scipy.linalg import hadamard

import qiskit_qvpde as qv
from qiskit_qvpde import gallery
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz
from qiskit_qvpde.testing import IonQStandIn, trapped_ion_noise

from .timing import Row

SEEDS, DEVICE_SEEDS = range(9), range(5)
STEPS, TAU, VISCOSITY = 8, 0.1, 0.3
FORTE_ERRORS = 0.00495, 0.000267


def run() -> Iterator[Row]:
    """Yield (what, measured, target) for each check."""
    with (
        warnings.catch_warnings(),
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),  # Runs keep their journals in the working directory.
    ):
        warnings.simplefilter("ignore", qv.QVPDEWarning)
        for rows in (drawn, controls, forte, noisy_tomography, heron, vorticity, papers_cases):
            yield from rows()


def burgers(n: int) -> qv.PDEProblem:
    """Return Burgers' equation from sin x, over which the field changes by a third."""
    grid = qv.Grid(x=qv.Axis(0, 2 * np.pi, n))
    return qv.PDEProblem(f"u_t = {VISCOSITY}*u_xx - u*u_x", grid, "sin(x)", (0, STEPS * TAU))


def stepper(n: int, scheme: str = "forward_euler", **options: Any) -> qv.VariationalTimeStepper:
    """Return a stepper that holds the waves up to 7, and on 16 points the eighth too."""
    ansatz = SpectralAnsatz(4, 4) if n == 4 else RealZGRQFT(n, 3)
    return qv.VariationalTimeStepper(
        ansatz, num_timesteps=STEPS, scheme=scheme, progress=False, **options
    )


def differences(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sin x, and the matrices of the first and the second difference."""
    h, ahead = 2 * np.pi / 2**n, np.roll(np.eye(2**n), 1, axis=1)
    second = (ahead + ahead.T - 2 * np.eye(2**n)) / h**2
    return np.sin(h * np.arange(2**n)), (ahead - ahead.T) / (2 * h), second


def by_numpy(n: int, scheme: str = "forward_euler", advection: float = 1.0) -> np.ndarray:
    """Return the last field. An implicit step advects the new field by the old."""
    u, first, second = differences(n)
    for _ in range(STEPS):
        rate = VISCOSITY * second @ u - advection * u * (first @ u)
        slope = VISCOSITY * second - advection * u[:, None] * first
        u = u + np.linalg.solve(
            np.eye(2**n) - TAU * slope * (scheme != "forward_euler"), TAU * rate
        )
    return u


def miss(found: np.ndarray, truth: np.ndarray, start: np.ndarray) -> float:
    """Return an error relative to the change of the field."""
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth - start))


def median_miss(
    evolve: Callable[[int], qv.PDEResult], truth: np.ndarray, seeds: range = SEEDS
) -> float:
    """Return the median error of some seeded runs."""
    name = (results := [evolve(seed) for seed in seeds])[0].problem.fields[0]
    start = results[0].values(name, step=0)
    return float(np.median([miss(r.values(name, step=-1), truth, start) for r in results]))


def burgers_miss(
    n: int, scheme: str = "forward_euler", seeds: range = SEEDS, **options: Any
) -> float:
    """Return the median error on Burgers' equation."""
    problem = burgers(n)
    truth = by_numpy(n, scheme) if n < 10 else stepper(n, scheme).evolve(problem).values(step=-1)
    return median_miss(
        lambda seed: stepper(n, scheme, seed=seed, **options).evolve(problem), truth, seeds
    )


def drawn() -> Iterator[Row]:
    """Run Burgers' equation on a perfect device."""
    for n, scheme, total, target in (
        *((n, "forward_euler", 50_000, "3 %, on 24 circuits of n + 1") for n in (4, 5, 12)),
        (5, "backward_euler", 150_000, "3 %"),
    ):
        needs = stepper(n, scheme, total_shots=total).estimate(burgers(n))
        error = burgers_miss(n, scheme, total_shots=total)
        what = f"Burgers, {scheme.replace('_', ' ')}, n = {n}, {total:,} drawn shots"
        yield what, f"{error:.1%}, on {needs.circuits} circuits of {needs.width} qubits", target


def tomography(n: int, total: int, seed: int, noise: Any = None) -> np.ndarray:
    """Read the old state in n + 1 bases, and compute each step's increment from that reading.

    The rival is given every help: the true signs, the waves up to 7 alone, and under gate noise
    the removal of the uniform floor that fits best.
    """
    (u, first, second), rng = differences(n), np.random.default_rng(seed)
    turns = [
        np.kron(np.kron(np.eye(2 ** (n - 1 - k)), hadamard(2)), np.eye(2**k)) for k in range(n)
    ]
    bases, shots = [np.eye(2**n), *(turn / 2**0.5 for turn in turns)], total // STEPS // (n + 1)
    is_kept = np.abs(np.fft.fftfreq(2**n, 2.0**-n)) <= 7

    def slow(values: np.ndarray) -> np.ndarray:
        return np.fft.ifft(np.fft.fft(values) * is_kept).real

    for _ in range(STEPS):
        state, reading = u / np.linalg.norm(u), 0 * u
        ideal = [(basis @ state) ** 2 for basis in bases]
        actual = ideal if noise is None else noisy_chances(state, noise)
        for basis, wanted, chances in zip(bases, ideal, actual, strict=True):
            floor = 2.0**-n
            damping = (chances - floor) @ (wanted - floor) / np.sum((wanted - floor) ** 2)
            seen = (
                floor + (rng.multinomial(shots, chances / chances.sum()) / shots - floor) / damping
            )
            reading += basis.T @ (np.sign(basis @ state) * np.sqrt(seen.clip(0)))
        reading = slow(reading)
        reading *= np.linalg.norm(u) / np.linalg.norm(reading)
        u = u + TAU * slow(VISCOSITY * second @ reading - reading * (first @ reading))
    return u


def noisy_chances(state: np.ndarray, noise: Any) -> list[np.ndarray]:
    """Return a state's outcomes in each of tomography's bases, under gate noise alone."""
    from qiskit import QuantumCircuit, transpile
    from qiskit_aer import AerSimulator

    n = len(state).bit_length() - 1
    circuit = QuantumCircuit(n)
    circuit.append(StatePreparation(state), range(n))
    circuit = transpile(circuit, basis_gates=["rz", "sx", "cx"], optimization_level=1)
    circuit.save_probabilities(label="0")
    for k in range(n):
        # These gates only turn the saved outcomes, so they are named as the noise model's are not.
        circuit.u(np.pi / 2, 0, np.pi, k)
        circuit.save_probabilities(label=str(k + 1))
        circuit.u(np.pi / 2, 0, np.pi, k)
    simulator = AerSimulator(method="density_matrix", noise_model=noise)
    data = simulator.run(circuit, shots=1).result().data()
    return [data[str(k)] for k in range(n + 1)]


def tomography_miss(n: int, total: int, noise: Any = None) -> float:
    """Return the rival's median error."""
    truth, start = by_numpy(n), differences(n)[0]
    return float(np.median([miss(tomography(n, total, s, noise), truth, start) for s in SEEDS]))


def controls() -> Iterator[Row]:
    """Run what a referee would ask for beside the drawn shots."""
    from qiskit_aer import AerSimulator

    total = 50_000
    for n in (4, 5):
        rival, ours = tomography_miss(n, total), burgers_miss(n, total_shots=total)
        what = f"control: tomography, n = {n}, {total:,} drawn shots"
        yield what, f"{rival:.1%}, against our {ours:.1%}", "above ours"
    truth, start = by_numpy(4), differences(4)[0]
    linear = miss(by_numpy(4, advection=0), truth, start)
    yield "control: the linearized equation, n = 4", f"{linear:.0%}", "many times our error"

    coins = AerSimulator(noise_model=trapped_ion_noise(0, 0, readout_error=0.5))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = stepper(4, backend=coins, total_shots=total, seed=0).evolve(burgers(4))
    said = ", ".join(sorted({each.category.__name__ for each in caught})) or "no warning"
    error = miss(result.values(step=-1), truth, start)
    yield "control: coin flips", f"{error:.0%}, with {said}", "fails, and says so"
    try:
        mitigated = stepper(4, backend=coins, total_shots=total, mitigation=qv.DampingMitigation())
        said = f"no error: {miss(mitigated.evolve(burgers(4)).values(step=-1), truth, start):.0%}"
    except qv.BackendError:
        said = "BackendError"
    yield "control: coin flips, mitigated", said, "fails, and says so"


def on_hardware(what: str, n: int, backend: Any, total: int, target: str) -> Row:
    """Run Burgers' equation under gate noise, with mitigation and without."""
    options = {"backend": backend, "total_shots": total}
    mitigated = options | {"mitigation": qv.DampingMitigation()}
    gates = stepper(n, **mitigated).estimate(burgers(n)).two_qubit_gates
    error = burgers_miss(n, seeds=DEVICE_SEEDS, **mitigated)
    raw = burgers_miss(n, seeds=range(1), **options)
    measured = f"{error:.1%} (unmitigated {raw:.1%}), on {gates} two-qubit gates"
    return f"Burgers on {what}, n = {n}, {total:,} shots", measured, target


def forte() -> Iterator[Row]:
    """Run on the stand-in's Forte in native gates."""
    with IonQStandIn(seed=1) as service:
        backend = service.backend("ionq_qpu.forte-1", gateset="native")
        for n, gates in ((4, 32), (5, 64)):
            yield on_hardware("Forte", n, backend, 100_000, f"4 %, on {gates} two-qubit gates")


def noisy_tomography() -> Iterator[Row]:
    """Run the rival at Forte's gate errors, and with no readout error."""
    for n in (4, 5):
        rival = tomography_miss(n, 100_000, trapped_ion_noise(*FORTE_ERRORS, 0))
        what = f"control: tomography at Forte's gate errors, n = {n}, 100,000 shots"
        yield what, f"{rival:.1%}", "above ours"


def heron() -> Iterator[Row]:
    """Run with the links and the errors of one of IBM's Heron devices."""
    from qiskit_ibm_runtime.fake_provider import FakeTorino

    yield on_hardware("15 qubits of FakeTorino", 4, patch_of(FakeTorino(), 15), 300_000, "5 %")


def patch_of(backend: Any, count: int) -> Any:
    """Return a simulator of a device's first qubits, which runs far faster than all of it."""
    from qiskit.transpiler import Target
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel

    whole = backend.target
    target = Target(num_qubits=count, dt=whole.dt, qubit_properties=whole.qubit_properties[:count])
    for name in ("rz", "sx", "x", "cz", "measure"):
        kept = {qubits: each for qubits, each in whole[name].items() if max(qubits) < count}
        target.add_instruction(whole.operation_from_name(name), kept)
    noise = NoiseModel.from_backend(AerSimulator(target=target))
    return AerSimulator(target=target, noise_model=noise, method="density_matrix")


def vorticity() -> Iterator[Row]:
    """Run a flow on 16 × 16 points, whose stream function is measured too."""
    axis = qv.Axis(0, 2 * np.pi, 4)
    equations = ["laplace(psi) = -w", "w_t = 0.05*laplace(w) - psi_y*w_x + psi_x*w_y"]
    problem = qv.PDEProblem(equations, qv.Grid(x=axis, y=axis), "sin(x) + cos(2*y)", (0, 1.6))

    def flow(**options: Any) -> qv.VariationalTimeStepper:
        own = {"num_timesteps": 8, "scheme": "forward_euler", "progress": False}
        return qv.VariationalTimeStepper(SpectralAnsatz((4, 4), (3, 3)), **own, **options)

    truth, needs = (
        flow().evolve(problem).values("w", step=-1),
        flow(total_shots=10**6).estimate(problem),
    )
    error = median_miss(lambda seed: flow(total_shots=10**6, seed=seed).evolve(problem), truth)
    measured = f"{error:.1%}, on {needs.circuits} circuits of {needs.width} qubits"
    yield "vorticity, 16 × 16 points, 1,000,000 drawn shots", measured, "5 %, on 9 qubits"


def papers_cases() -> Iterator[Row]:
    """Run the paper's nonlinear cases on series, with a tenth of the folded tests' shots."""
    for name, shots in (("kpz", 10**4), ("buckmaster", 10**4), ("black-scholes", 10**8)):
        yield papers_case(name, shots)


def papers_case(name: str, shots: int) -> Row:
    """Compare the two constructions on one of them, against its exact run."""
    case, seeds = gallery.load(name), DEVICE_SEEDS
    own = {"ansatz": RealZGRQFT(8, 6)} if name == "black-scholes" else {}

    def evolve(**options: Any) -> qv.PDEResult:
        return case.stepper(progress=False, **own, **options).evolve(case.problem)

    truth = evolve().values(case.problem.fields[0], step=-1)
    runs = [evolve(shots=shots, construction="folded", seed=seed) for seed in seeds]
    total = int(np.median([each.usage.shots for each in runs]))
    folded = median_miss(runs.__getitem__, truth, seeds)
    ours = median_miss(lambda seed: evolve(total_shots=total // 10, seed=seed), truth, seeds)
    measured = f"{100 * ours:.2g}% from {total // 10:.1e} shots"
    return (
        f"the paper's {name}",
        measured,
        f"the folded tests' {100 * folded:.2g}% from {total:.1e}",
    )
