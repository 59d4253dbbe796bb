"""Any ansatz from shots: the median over seeds of the error in the readout construction."""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit.circuit.library import real_amplitudes

import qiskit_qvpde as qv
from qiskit_qvpde import gallery
from qiskit_qvpde.library import MatrixProductAnsatz
from qiskit_qvpde.testing import IonQStandIn

from .timing import Row

SEEDS = 5


def _burgers(n: int) -> qv.PDEProblem:
    grid = qv.Grid(x=qv.Axis(0, 2 * np.pi, n))
    return qv.PDEProblem("u_t = 0.15*u_xx - diff(u**2, x)/2", grid, "1 + 0.5*sin(x)", (0, 1))


def _heat(n: int) -> qv.PDEProblem:
    grid = qv.Grid(x=qv.Axis(0, 1, n, qv.Dirichlet(0)))
    return qv.PDEProblem("u_t = u_xx", grid, "x*(1 - x)*(1 + 3*x)", (0, 0.1))


def _runs(problem: qv.PDEProblem, ansatz: Any, **options: Any) -> list[qv.PDEResult]:
    options = {"num_timesteps": 20} | options
    with warnings.catch_warnings(action="ignore", category=qv.QVPDEWarning):
        steppers = (qv.VariationalTimeStepper(ansatz, seed=s, **options) for s in range(SEEDS))
        return [stepper.evolve(problem) for stepper in steppers]


def _figure(runs: list[qv.PDEResult], truth: Any = None) -> str:
    truth = truth or qv.solve_classically(runs[0].problem, num_timesteps=len(runs[0].times) - 1)
    error, circuits = np.median([(run.error(truth), run.usage.circuits) for run in runs], axis=0)
    return f"{100 * error:.2g} %, {circuits:,.0f} circuits"


def run() -> Iterator[Row]:
    """Yield each figure beside its target."""
    for n in (6, 8, 10, 12, 24):
        runs = _runs(_burgers(n), MatrixProductAnsatz(n, 4), shots=10**6)
        truth = qv.VariationalTimeStepper(num_timesteps=20).evolve(_burgers(n)) if n > 16 else None
        target = "0.7 %, ≤ 10,000 circuits" * (n <= 12)
        yield f"Burgers, bond 4, n = {n}, 10⁶ shots", _figure(runs, truth), target
    for what, problem, reps, target in (
        ("Burgers", _burgers(6), 10, "0.6 %, ≤ 11,750 circuits"),
        ("Burgers", _burgers(8), 12, "2.5 %"),
        ("heat between walls", _heat(5), 5, "1 %"),
    ):
        n = problem.grid.num_qubits
        figure = _figure(_runs(problem, real_amplitudes(n, reps=reps), shots=10**8))
        yield f"{what}, real_amplitudes({n}, reps={reps}), 10⁸ shots", figure, target
    with warnings.catch_warnings(action="ignore", category=qv.QVPDEWarning):
        exact = qv.VariationalTimeStepper(real_amplitudes(10, reps=10), num_timesteps=20)
        yield (
            "heat between walls, real_amplitudes(10, reps=10), exact",
            _figure([exact.evolve(_heat(10))]),
            "",
        )
    yield _black_scholes()
    yield from _allocation()
    yield from _hardware()


def _black_scholes() -> Row:
    case = gallery.load("black-scholes")
    runs = _runs(case.problem, case.ansatz, num_timesteps=case.num_timesteps, shots=10**8)
    figure = _figure(runs, case.stepper().evolve(case.problem))
    width = case.stepper(shots=10**8).estimate(case.problem).width
    return (
        "the paper's Black–Scholes, layered χ, 10⁸ shots",
        f"{figure}, {width} qubits",
        "1 %, ≤ 10 qubits",
    )


def _allocation() -> Iterator[Row]:
    for name, ansatz in (
        ("bond 4", MatrixProductAnsatz(6, 4)),
        ("real_amplitudes", real_amplitudes(6, reps=10)),
    ):
        options = {"shots": 10**8, "optimizer": qv.GaussNewton(max_iterations=1)}
        even, shared = (
            np.median(
                [
                    np.sum(r.standard_errors["u"] ** 2)
                    for r in _runs(_burgers(6), ansatz, allocate_shots=flag, **options)
                ]
            )
            for flag in (False, True)
        )
        yield (
            f"shots saved by allocate_shots at equal variance, n = 6, {name}",
            f"{1 - shared / even:.0%}",
            "",
        )


def _hardware() -> Iterator[Row]:
    case = gallery.load("burgers-hardware")
    size = case.stepper(shots=10**4).estimate(case.problem)
    yield (
        "burgers-hardware: its circuits",
        f"{size.width} qubits, {size.two_qubit_gates} CX",
        "6 qubits, ≤ 70 CX",
    )
    truth, options = (
        case.stepper().evolve(case.problem),
        {"num_timesteps": case.num_timesteps, "shots": 10**4},
    )
    yield (
        "the same from 10⁴ drawn shots",
        _figure(_runs(case.problem, case.ansatz, **options), truth),
        "",
    )
    with (
        IonQStandIn(seed=1) as service,
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
    ):
        options["backend"] = service.backend("ionq_qpu.forte-1")
        for what, mitigation, target in (
            ("unmitigated", None, ""),
            ("mitigated", qv.DampingMitigation(), "3 %, and under half"),
        ):
            runs = _runs(case.problem, case.ansatz, mitigation=mitigation, **options)
            yield f"the same at Forte's error rates, {what}", _figure(runs, truth), target
