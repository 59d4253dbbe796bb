"""Damping-factor mitigation and the job journal, through qiskit-ionq and the local stand-in."""

from __future__ import annotations

import contextlib
import multiprocessing
import tempfile
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector
from tqdm import tqdm

from qiskit_qvpde import Axis, DampingMitigation, Grid, PDEProblem, VariationalTimeStepper
from qiskit_qvpde.library import (
    AdderGate,
    DiagonalGate,
    HadamardTest,
    RealZGRQFT,
    SpectralAnsatz,
    UniversalLayeredAnsatz,
)
from qiskit_qvpde.testing import IonQStandIn, trapped_ion_noise

Row = tuple[str, str, str]

SAMPLES = 41
LINEAR = "u_t = 0.3*u_xx - u_x", "exp(sin(x))", RealZGRQFT(4, 2)
KPZ = "u_t = 0.5*u_xx + 0.5*u_x**2", "sin(x)", SpectralAnsatz(3, 3)


def run() -> list[Row]:
    """Return (what, measured, target) for each check."""
    with IonQStandIn(noise=trapped_ion_noise(0.025, 0.005), seed=1) as service:
        rows = [
            single(service, what, draw, target, gateset)
            for what, draw, target in (
                ("⟨ψ|A|ψ⟩", adder_test, "0.55 %"),
                ("⟨ψ|D|ψ⟩", diagonal_test, "1.5 %"),
                ("⟨ψ|ψ̃⟩", overlap_test, "2 %"),
            )
            for gateset in ("qis", "native")
        ]
    with (
        IonQStandIn(noise=trapped_ion_noise(0.004, 0.0002, (0.005, 0.02)), seed=1) as service,
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),  # Runs keep their journals in the working directory.
    ):
        backend = service.backend("ionq_qpu.forte-1")
        rows += [evolution("advection–diffusion", LINEAR, backend), evolution("KPZ", KPZ, backend)]
        return [*rows, killed(service)]


def layered(rng: np.random.Generator) -> QuantumCircuit:
    """Return a random SO(4) rotation, the paper's two-qubit ansatz."""
    return UniversalLayeredAnsatz(2, 1).assign_parameters(rng.uniform(-np.pi, np.pi, 6))


def adder_test(rng: np.random.Generator) -> HadamardTest:
    """Return the paper's first hardware circuit."""
    state = layered(rng)
    return HadamardTest(state, [AdderGate(2)], state)


def diagonal_test(rng: np.random.Generator) -> HadamardTest:
    """Return the paper's second hardware circuit."""
    state, factor = QuantumCircuit(1), QuantumCircuit(1)
    state.ry(rng.uniform(-np.pi, np.pi), 0)
    factor.ry(rng.uniform(-np.pi, np.pi), 0)
    return HadamardTest(state, [DiagonalGate(factor)], state)


def overlap_test(rng: np.random.Generator) -> HadamardTest:
    """Return the overlap that the paper found too deep."""
    return HadamardTest(layered(rng), [], layered(rng))


def single(
    service: IonQStandIn, what: str, draw: Callable[..., HadamardTest], target: str, gateset: str
) -> Row:
    """Measure one kind of test at random angles."""
    backend = service.backend("ionq_simulator", gateset, noise_model="forte-1")
    rng, errors = np.random.default_rng(0), []
    while len(errors) < SAMPLES:
        test = draw(rng)
        exact = Statevector(test).expectation_value(Pauli("Z"), [0]).real
        if abs(exact) > 0.3:
            outcome = DampingMitigation().run(test, backend=backend, shots=2_000_000)
            errors.append((outcome.value / exact - 1, outcome.raw / exact - 1))
    mitigated, raw = 100 * np.median(np.abs(errors), axis=0)
    gates = "standard" if gateset == "qis" else gateset
    return f"{what}, {gates} gates, median error", f"{mitigated:.2f} % (raw {raw:.0f} %)", target


def evolve(case: tuple[Any, ...], callback: Any = None, **options: Any) -> np.ndarray:
    """Return the last state of five Forward Euler steps."""
    equation, initial, ansatz = case
    grid = Grid(x=Axis(0, 2 * np.pi, ansatz.num_qubits))
    stepper = VariationalTimeStepper(
        ansatz, num_timesteps=5, scheme="forward_euler", progress=False, **options
    )
    problem = PDEProblem(equation, grid, initial=initial, t_span=(0, 1))
    return stepper.evolve(problem, callback=callback).values(step=-1)


def evolution(what: str, case: tuple[Any, ...], backend: Any) -> Row:
    """Compare a whole run on the QPU, with and without mitigation, to the noise-free one."""
    exact = evolve(case)
    mitigated, raw = (
        np.linalg.norm(evolve(case, backend=backend, shots=40_000, mitigation=each) - exact)
        * (100 / np.linalg.norm(exact))
        for each in (DampingMitigation(), None)
    )
    measured = f"{mitigated:.2f} % (unmitigated {raw:.1f} %)"
    return f"{what}, 5 steps, error", measured, "2 %, and half the unmitigated error"


def pausing_run(pipe: Connection, options: dict[str, Any]) -> None:
    """Evolve, and wait for the parent after the second step."""

    def pause(step: Any) -> None:
        if step.index == 2:
            pipe.send(None)
            pipe.recv()

    # The default lock is a named semaphore, which a killed process would leak.
    tqdm.set_lock(threading.RLock())
    evolve(LINEAR, pause, **options)


def killed(service: IonQStandIn) -> Row:
    """Kill a process while its job is queued, run again, and count the jobs."""
    options = {"backend": service.backend("ionq_qpu.forte-1"), "mitigation": DampingMitigation()}
    start = len(service.jobs)
    evolve(LINEAR, **options)
    needed, start = len(service.jobs) - start, len(service.jobs)

    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=pausing_run, args=(theirs, options))
    child.start()
    theirs.close()
    try:
        ours.recv()
        service.queue_time, finished = 3600, len(service.jobs)
        ours.send(None)
        while len(service.jobs) == finished and child.is_alive():
            time.sleep(0.01)
    finally:
        child.kill()
        child.join()
    service.queue_time = 0
    evolve(LINEAR, **options)
    return "jobs submitted twice after a kill", str(len(service.jobs) - start - needed), "0"
