"""The matrix-product ansatz: the gallery, a shock, a put, fine grids, and SeeMPS beside it."""

import json
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import qiskit_qvpde as qv
from qiskit_qvpde import gallery
from qiskit_qvpde.library import MatrixProductAnsatz

from .timing import Row, fresh, side_by_side

CASE = """
import json, resource, sys, time
from qiskit_qvpde import gallery
start, case = time.process_time(), gallery.load({name!r})
found = case._closed_form.read(case.stepper().evolve(case.problem))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak *= 1 if sys.platform == "darwin" else 1024
print(json.dumps([found / case._closed_form.value - 1, time.process_time() - start, peak]))
"""
# The gallery's cases take a bond of 8, but for these.
BONDS = dict.fromkeys(("kpz", "buckmaster", "heat", "burgers", "sin-gradient"), 4)
BONDS |= dict.fromkeys(("black-scholes-2d", "maxwell", "nonlinear-black-scholes-2d"), 16)
BONDS |= dict.fromkeys(("brusselator", "cahn-hilliard", "navier-stokes"), 32)
BONDS |= {"schrodinger-poisson": 4, "diffusion-3d": 16}
TAU, STEPS = 1e-3, 5
# The initial data of the heat runs, as the weight of sin(2πkx) for each k.
WAVES = {1: 1.0, 3: 0.5, 7: 0.25}


def run() -> Iterator[Row]:
    """Yield each figure beside its target."""
    yield from _heat()
    with threadpool_limits(1):
        yield from _against_seemps()
    yield from _growth()
    yield _on_aer()
    for name, target, memory in (("shock", "0.05 %", "1 GB"), ("digital-put", "1 %", "2 GB")):
        error, elapsed, peak = json.loads(fresh(CASE.format(name=name)))
        yield f"{name}: from the closed form", f"{100 * abs(error):.2g} %", target
        yield f"{name}: time and memory", f"{elapsed:.0f} s, {peak / 1e9:.2f} GB", f"< {memory}"
    yield from _gallery()


def _heat_problem(qubits: int, boundary: str | qv.Dirichlet = "periodic") -> qv.PDEProblem:
    initial = " + ".join(f"{weight}*sin({2 * k}*pi*x)" for k, weight in WAVES.items())
    grid = qv.Grid(x=qv.Axis(0, 1, qubits, boundary))
    return qv.PDEProblem("u_t = u_xx", grid, initial, (0, STEPS * TAU))


def _evolved(problem: qv.PDEProblem, bond: int = 8) -> qv.PDEResult:
    ansatz = MatrixProductAnsatz(problem.grid.num_qubits, bond)
    return qv.VariationalTimeStepper(ansatz, num_timesteps=STEPS).evolve(problem)


def _heat_error(read: Callable[[np.ndarray], np.ndarray], qubits: int, offset: float = 0) -> float:
    """Return the distance from the exact discrete solution, at some points."""
    h = 2.0**-qubits
    x = (np.random.default_rng(0).integers(2**qubits, size=1000) + offset) * h
    decays = {k: 1 + TAU * (2 * np.sin(np.pi * k * h) / h) ** 2 for k in WAVES}
    truth = sum(WAVES[k] * np.sin(2 * np.pi * k * x) / decays[k] ** STEPS for k in WAVES)
    return float(np.linalg.norm(read(x) - truth) / np.linalg.norm(truth))


def _heat() -> Iterator[Row]:
    for name, boundary, offset in (("periodic", "periodic", 0), ("walled", qv.Dirichlet(0), 0.5)):
        result = _evolved(_heat_problem(30, boundary))
        error = _heat_error(lambda x, result=result: result.interpolate(x=x), 30, offset)
        yield f"five heat steps on 2³⁰ points, {name}", f"{error:.0e}", "1e-08"


def _against_seemps(qubits: int = 20) -> Iterator[Row]:
    """SeeMPS is given its initial state, its operators and its symbol ready-made, and untimed."""
    from seemps.analysis.derivatives.finite_differences import tridiagonal_mpo
    from seemps.qft import iqft_mpo, qft_flip, qft_mpo
    from seemps.solve import dmrg_solve
    from seemps.state import DEFAULT_STRATEGY, MPS, simplify

    size, problem = 2**qubits, _heat_problem(qubits)
    # Its tolerances are on squares. These are the loosest that bring the Fourier route to 1e-8.
    strategy = DEFAULT_STRATEGY.replace(tolerance=1e-17, simplification_tolerance=1e-17)
    load = partial(MPS.from_vector, dimensions=[2] * qubits, strategy=strategy, normalize=False)
    initial, ratio = load(np.array(problem.initial["u"])), TAU * size**2
    symbol = load(1 / (1 + 4 * ratio * np.sin(np.pi * np.arange(size) / size) ** 2))
    operator = tridiagonal_mpo(qubits, 1 + 2 * ratio, -ratio, -ratio, strategy=strategy)
    forward, backward = qft_mpo(qubits, strategy=strategy), iqft_mpo(qubits, strategy)

    def by_dmrg() -> MPS:
        state = initial
        for _ in range(STEPS):
            state, _ = dmrg_solve(operator, state, MPS(list(state)), rtol=1e-6, strategy=strategy)
        return state

    def by_fourier() -> MPS:
        state = initial
        for _ in range(STEPS):
            modes = simplify(symbol * qft_flip(forward.apply(state)), strategy)
            state = qft_flip(backward.apply(modes))
        return state

    ours, *theirs = side_by_side(partial(_evolved, problem), by_dmrg, by_fourier, repeats=3)
    for name, route, elapsed in zip(
        ("DMRG", "Fourier"), (by_dmrg, by_fourier), theirs, strict=True
    ):
        values = route().to_vector()
        error = _heat_error(lambda x, values=values: values[(x * size).astype(int)], qubits)
        figure = f"{elapsed / ours:.1f}× faster ({1e3 * ours:.0f} ms); its error is {error:.0e}"
        yield f"the same on 2²⁰ points, against SeeMPS's {name} route", figure, "5×"


def _burgers(qubits: int) -> qv.PDEProblem:
    grid = qv.Grid(x=qv.Axis(-1, 1, qubits))
    return qv.PDEProblem("u_t = 0.01*u_xx - u*u_x", grid, "-sin(pi*x)", (0, 0.1))


def _growth() -> Iterator[Row]:
    for name, build in (("heat", _heat_problem), ("Burgers", _burgers)):
        short, long = side_by_side(*(partial(_evolved, build(n)) for n in (20, 40)), repeats=3)
        figure = f"{long / short:.1f}× ({1e3 * long / STEPS:.0f} ms)"
        yield f"a step of {name} at n = 40 over that at n = 20", figure, "≤ 3×"


def _on_aer() -> Row:
    from qiskit_aer import AerSimulator

    result, indices = _evolved(_burgers(30)), np.random.default_rng(0).integers(2**30, size=100)
    circuit = result.state().circuit.copy()
    circuit.save_amplitudes(indices.tolist())
    simulator = AerSimulator(method="matrix_product_state")
    amplitudes = np.array(simulator.run(circuit, shots=1).result().data()["amplitudes"])
    truth = result.interpolate(x=-1 + indices / 2**29) / result.state().scale
    error = np.abs(amplitudes - truth).max()
    share = np.linalg.norm(amplitudes - truth) / np.linalg.norm(truth)
    figure = f"{error:.0e} ({share:.0e} of their size)"
    return "the circuit's amplitudes at n = 30, bond 8, on Aer", figure, "1e-08"


def _gallery() -> Iterator[Row]:
    for case in map(gallery.load, gallery.names()):
        if isinstance(case, gallery.SteadyCase) or case._closed_form:
            continue
        problem, bond = case.problem, BONDS.get(case.name, 8)
        truth = qv.solve_classically(problem, num_timesteps=case.num_timesteps, scheme=case.scheme)
        is_complex = np.iscomplexobj(truth.values(next(iter(problem.initial)), -1))
        ansatz = MatrixProductAnsatz(problem.grid.num_qubits, bond, complex_valued=is_complex)
        result = case.stepper(ansatz=ansatz).evolve(problem)
        error = max(result.error(truth, field) for field in problem.initial)
        yield f"{case.name}, at bond {bond}", f"{100 * error:.1g} %", "0.1 %"
