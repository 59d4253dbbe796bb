"""Speed, as ratios to peers that run side by side. They come from the extra `benchmarks`."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from sympy.core.cache import clear_cache

import qiskit_qvpde as qv
from qiskit_qvpde import gallery
from qiskit_qvpde.library import RealZGRQFT, UniversalLayeredAnsatz

from . import peers
from .timing import Row, fresh, seconds, side_by_side

PY_PDE = """
import numpy as np, pde
grid = pde.CartesianGrid([[{start}, {stop}]], 32, periodic=True)
field = pde.ScalarField.from_expression(grid, "{initial}")
pde.PDE({{"f": "{rate}"}}).solve(field, t_range={end}, dt={tau}, solver="euler", tracker=None)
"""
PY_PDE_CASES = {
    "kpz": (-2.5, 2.5, "exp(-x**2)", "0.5*laplace(f) + 0.5*d_dx(f)**2", 4, 0.02),
    "buckmaster": (-np.pi, np.pi, "(2 - sin(x))/3", "laplace(f**4) + d_dx(f**3)", 2, 0.008),
}
OURS = """
from qiskit_qvpde import gallery
case = gallery.load({!r})
case.stepper().evolve(case.problem)
"""
TRANSPILE = """
import qiskit
circuit = qiskit.QuantumCircuit(3); circuit.h(0); circuit.ccx(0, 1, 2)
qiskit.transpile(circuit, basis_gates=["u", "cx"])
"""
WITHOUT_PLUGIN = """
import importlib.metadata as metadata
listed = metadata.Distribution.entry_points.fget
metadata.Distribution.entry_points = property(
    lambda self: metadata.EntryPoints(e for e in listed(self) if "qvpde" not in e.name)
)
"""


def run() -> Iterator[Row]:
    """Yield each ratio beside its target."""
    yield from _against_numpy()
    yield from _against_py_pde()
    yield _against_the_papers_recipe()
    yield from _kernels()
    yield _overhead_on_aer()
    yield from _imports()


def _solve(name: str, **options: Any) -> qv.PDEResult:
    clear_cache()
    case = gallery.load(name)
    return case.stepper(**options).evolve(case.problem)


def _numpy_loop(name: str) -> Callable[[], np.ndarray]:
    start, stop, _, _, end, tau = PY_PDE_CASES[name]
    up, h = np.roll(np.eye(32), 1, axis=1), (stop - start) / 32
    first, second = (up - up.T) / (2 * h), (up + up.T - 2 * np.eye(32)) / h**2
    initial = gallery.load(name).problem.initial["f"]

    def rate(f: np.ndarray) -> np.ndarray:
        if name == "kpz":
            return 0.5 * (second @ f) + 0.5 * (first @ f) ** 2
        return second @ f**4 + first @ f**3

    def loop() -> np.ndarray:
        f = initial
        for _ in range(round(end / tau)):
            f = f + tau * rate(f)
        return f

    return loop


def _against_numpy() -> Iterator[Row]:
    for name in PY_PDE_CASES:
        loop = _numpy_loop(name)
        assert _solve(name).error(loop()) < 1e-5
        own, bare = side_by_side(partial(_solve, name), loop, repeats=15)
        figure = f"{own / bare:.0f}× ({1e3 * own:.0f} ms)"
        yield (
            f"{name}, parsing and compiling included, over a NumPy loop",
            figure,
            "≤ 20×" if name == "kpz" else "≤ 30×",
        )


def _against_py_pde() -> Iterator[Row]:
    keys, theirs = ("start", "stop", "initial", "rate", "end", "tau"), {}
    for name, values in PY_PDE_CASES.items():
        programs = OURS.format(name), PY_PDE.format(**dict(zip(keys, values, strict=True)))
        own, theirs[name] = side_by_side(*(partial(fresh, p) for p in programs), repeats=3)
        yield (
            f"{name} in a fresh process, over py-pde",
            f"{own / theirs[name]:.2f}× ({own:.2f} s)",
            "≤ 0.2×",
        )
    (own,) = side_by_side(partial(fresh, OURS.format("black-scholes")), repeats=3)
    figure = f"{own / theirs['kpz']:.2f}× ({own:.2f} s)"
    yield "nonlinear Black–Scholes in a fresh process, over py-pde's KPZ", figure, "≤ 0.5×"


def _against_the_papers_recipe() -> Row:
    case, steps = gallery.load("kpz"), 3
    problem = qv.PDEProblem(
        case.problem.equations,
        case.problem.grid,
        case.problem.initial,
        (0, 0.02 * steps),
        case.problem.constants,
    )
    stamps: list[float] = []
    with warnings.catch_warnings(action="ignore", category=qv.FitWarning):
        stepper = case.stepper(
            num_timesteps=steps, optimizer=qv.Nevergrad("DE", budget=5000), seed=0
        )
        theirs = stepper.evolve(problem, callback=lambda step: stamps.append(time.perf_counter()))
    (own,) = side_by_side(partial(_solve, "kpz"), repeats=5)
    truth = qv.solve_classically(problem, num_timesteps=steps, scheme=case.scheme)
    errors = case.stepper(num_timesteps=steps).evolve(problem).error(truth), theirs.error(truth)
    figure = (
        f"{np.diff(stamps).min() / (own / case.num_timesteps):,.0f}× faster; error after {steps} "
        f"steps {errors[0]:.1e} against {errors[1]:.1e}"
    )
    return "a KPZ step, against DE at 5,000 evaluations a cost", figure, "1,000×, and more accurate"


def _kernels() -> Iterator[Row]:
    layered = UniversalLayeredAnsatz(8, 6)
    plain, angles = QuantumCircuit(8).compose(layered), np.random.default_rng(0).uniform(-3, 3, 252)
    for what, circuit, peer, target in (
        ("layered ansatz, value and gradient, against qulacs", layered, peers.qulacs, "ahead"),
        ("the same, against lightning.qubit", layered, peers.lightning, "ahead"),
        (
            "a user's own circuit, against ReverseEstimatorGradient",
            plain,
            peers.reverse_estimator,
            "20×",
        ),
    ):
        works = partial(peers.ours(circuit), angles), partial(peer(circuit), angles)
        assert np.allclose(works[0](), works[1]())
        own, theirs = side_by_side(*works, repeats=10)
        yield what, f"{theirs / own:.1f}× faster ({1e3 * own:.2f} ms)", target


class _TimedAer(AerSimulator):
    inside = 0.0

    def run(self, *arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        job = super().run(*arguments, **options)
        job.result()
        self.inside += time.perf_counter() - start
        return job


def _overhead_on_aer() -> Row:
    problem = qv.PDEProblem(
        "u_t = 0.4*u_xx - u*u_x", qv.Grid(x=qv.Axis(-np.pi, np.pi, 4)), "-sin(x)", (0, 0.6)
    )
    backend = _TimedAer()
    stepper = qv.VariationalTimeStepper(
        RealZGRQFT(4, 2),
        num_timesteps=20,
        scheme="forward_euler",
        backend=backend,
        seed=0,
        fit_tolerance=0.05,
    )
    whole = seconds(partial(stepper.evolve, problem))
    return "Burgers on Aer, over the time inside Aer", f"{whole / backend.inside:.2f}×", "≤ 1.3×"


def _imports() -> Iterator[Row]:
    for what, ours, theirs in (
        (
            "import qiskit_qvpde.library, over import qiskit",
            "import qiskit_qvpde.library",
            "import qiskit",
        ),
        (
            "an unrelated transpile, over the same without the plugin",
            TRANSPILE,
            WITHOUT_PLUGIN + TRANSPILE,
        ),
    ):
        own, bare = side_by_side(partial(fresh, ours), partial(fresh, theirs), repeats=10)
        yield what, f"{own / bare:.2f}×", "≤ 1.2×"
