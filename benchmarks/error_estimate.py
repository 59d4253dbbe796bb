"""The error estimate and its warnings, against the true error of seeded random runs."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes

import qiskit_qvpde as qv
from qiskit_qvpde._diagnostics.estimate.error_model import ErrorModel
from qiskit_qvpde._diagnostics.estimate.steady_error_check import SteadyErrorCheck
from qiskit_qvpde.library import (
    ZGRQFT,
    MatrixProductAnsatz,
    RealZGRQFT,
    SpectralAnsatz,
    UniversalLayeredAnsatz,
)

from .timing import Row

# The model was developed on seeds below these.
SEEDS = range(20_000, 20_320)
WALLS = {
    "fourier": "periodic",
    "sine": qv.Dirichlet(0),
    "cosine": qv.Neumann(0),
    "quarter_wave_sine": (qv.Dirichlet(1), qv.Robin(1, 1, 0)),
    "quarter_wave": (qv.Neumann(0), qv.Dirichlet("sin(3*t)/2")),
}
# Each on 0 < x < π, or 2π if periodic, with its time span; a is a random number near 1.
EQUATIONS = {
    "heat": ("u_t = a*u_xx/4", 1),
    "varying diffusion": ("u_t = diff((1.2 + cos(2*x))*u_x, x)*a/5 + sin(3*x)*t", 1),
    "drift": ("u_t = u_xx/10 - a*u_x", 0.8),
    "Burgers": ("u_t = a*u_xx/8 - u*u_x", 0.8),
    "KPZ": ("u_t = u_xx/4 + a*u_x**2/4", 0.8),
    "Allen-Cahn": ("u_t = u_xx/10 + 2*a*(u - u**3)", 1.5),
    "sine source": ("u_t = u_xx/8 + a*sin(u)", 0.8),
    "nonlocal": ("u_t = u_xx/8 + u*(a - integral(u**2)/4)", 0.8),
    "Cahn-Hilliard": (["w = u**3 - u", "u_t = w_xx/4 - a*u_xxxx/10"], 0.5),
    "wave": ("u_tt = a*u_xx - u**3/4", 1),
    "two species": (["u_t = u_xx/8 + a*v - u*v", "v_t = v_xx/3 + u - v"], 1),
    "constraint": (["u_t = u_xx/6 - a*p_x*u_x", "p_xx - p = -3*u"], 0.6),
    "Schrödinger": ("I*u_t = -u_xx/4 - a*abs(u)**2*u", 1),
    "plane": ("u_t = a*laplace(u)/6 - u*u_x", 0.5),
}
STEADY = {
    "Poisson": "u_xx - a*u/4 = -exp(sin(2*x))",
    "near a resonance": "u_xx + (0.85 + a/12)*u = exp(cos(x))",
    "Bratu": "u_xx + a*exp(u)/5 = 0",
    "cubic": "a*u_xx/4 = u**3 + u - 2*sin(x)**2",
    "condensate": "mu*u = -u_xx/2 + 3*a*cos(x)**2*u + u**3",
}
_BASES = {
    "Cahn-Hilliard": ["fourier"],
    "Bratu": ["sine"],
    "condensate": ["fourier", "sine", "cosine"],
    **dict.fromkeys(["Poisson", "near a resonance", "cubic"], tuple(WALLS)[:4]),
}
_BOTH = ("readout", "paper")
SPREADS = [
    (SpectralAnsatz(3, 3), "u_t = u_xx/9 + u_x**2/9", ("folded", "paper")),
    (real_amplitudes(3, reps=1), "u_t = u_xx/9", _BOTH),
    (real_amplitudes(4, reps=4), "u_t = u_xx/9", _BOTH),
    (UniversalLayeredAnsatz(3, 2), "u_t = u_xx/9 - u*u_x", _BOTH),
    (efficient_su2(3, reps=2), "u_t = I*u_xx/9", _BOTH),
    (MatrixProductAnsatz(4, 2), "u_t = u_xx/9", ("readout",)),
]
_TIMED = [
    *((ErrorModel, name) for name in ("record", "catch_up", "growth")),
    (SteadyErrorCheck, "step"),
]
_SERIES = ("series", "chosen")


class Case(NamedTuple):
    """What to run."""

    label: str
    problem: Any
    ansatz: QuantumCircuit | None
    options: dict[str, Any]

    def solve(self) -> Any:
        """Return the variational result."""
        if isinstance(self.problem, qv.SteadyProblem):
            return qv.VariationalSolver(self.ansatz, **self.options).solve(self.problem)
        return qv.VariationalTimeStepper(self.ansatz, **self.options).evolve(self.problem)

    def truth(self) -> Any:
        """Return the classical result."""
        steps = {k: v for k, v in self.options.items() if k in ("num_timesteps", "scheme")}
        return qv.solve_classically(self.problem, **steps)


class Outcome(NamedTuple):
    """One run's last step, by its worst field or constraint."""

    seed: int
    label: str
    error: float
    estimate: float
    warnings: list[str]
    is_exact: bool
    seconds: float
    estimating: float


def draw(seed: int) -> Case:
    """Return a random run."""
    rng = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    name = pick(*EQUATIONS, *STEADY)
    kind = pick(*["series"] * 5, "chosen", "circuit", "circuit", "matrix product")
    is_plane, is_complex = name == "plane", name == "Schrödinger"
    if name in ("plane", "sine source", "Cahn-Hilliard", "Bratu") and kind != "chosen":
        kind = "series"
    basis = pick(*_BASES.get(name, ("fourier", *WALLS)))
    qubits = pick(3, 4, 4) if kind == "circuit" else pick(4, 5) if is_plane else pick(5, 6, 8)
    axis = qv.Axis(0, np.pi * (1 + (basis == "fourier")), qubits, WALLS[basis])
    grid = qv.Grid(x=axis, y=axis) if is_plane else qv.Grid(x=axis)
    options = {"seed": seed}
    if rng.random() < 0.5 and not is_plane:
        options["shots"] = int(10 ** rng.uniform(*((2, 6) if kind in _SERIES else (4, 8))))
        if kind == "circuit" and name in EQUATIONS and rng.random() < 0.25:
            options |= {"construction": "paper", "shots": 1000 * options["shots"]}
    constants = {"a": rng.uniform(0.5, 1.5)}
    if name in STEADY:
        eigenvalue = "mu" if name == "condensate" else None
        problem = qv.SteadyProblem(STEADY[name], grid, None, constants, eigenvalue=eigenvalue)
    else:
        start = " * ".join(_profile(rng, basis, x) for x in grid.axes)
        others = {"wave": ["u_t"], "two species": ["v"]}.get(name, [])
        initial = {"u": start} | {other: _profile(rng, basis, "x") for other in others}
        equations, span = EQUATIONS[name]
        problem = qv.PDEProblem(equations, grid, initial, (0, span), constants)
        is_quick = kind in _SERIES and "shots" not in options
        options["num_timesteps"] = pick(8, 16) if is_quick else pick(4, 8)
        options["scheme"] = pick("backward_euler", "backward_euler", "crank_nicolson")
        if is_quick and qubits <= 5 and name != "Cahn-Hilliard" and rng.random() < 0.5:
            options |= {"scheme": pick("forward_euler", "rk4"), "num_timesteps": 60}
    ansatz, modes, axes = None, pick(2, 3, 3, 4), len(grid.axes)
    if kind == "circuit":
        layers = efficient_su2 if is_complex else pick(real_amplitudes, UniversalLayeredAnsatz)
        ansatz = layers(qubits, reps=pick(1, 2, 3))
    elif kind == "matrix product":
        ansatz = MatrixProductAnsatz(qubits, pick(2, 2, 4), complex_valued=is_complex)
    elif kind == "series" and basis == "fourier" and not is_plane and rng.random() < 0.5:
        ansatz = (ZGRQFT if is_complex else RealZGRQFT)(qubits, min(modes, 3))
    elif kind == "series":
        shape = (qubits,) * axes, (modes,) * axes, (basis,) * axes
        ansatz = SpectralAnsatz(*shape, complex_valued=is_complex)
    return Case(f"{name}, {basis}, {kind}", problem, ansatz, options)


def _profile(rng: np.random.Generator, basis: str, x: str) -> str:
    """Return smooth data that meets a basis's walls at the start."""
    bump = f"exp({rng.uniform(0, 1.2):.3f}*cos({pow(2, rng.integers(2))}*{x}))"
    size = rng.uniform(0.3, 0.8)
    return {
        "fourier": f"({size:.3f}*{bump}*sin({x} + {rng.uniform(0, 6):.3f}))",
        "sine": f"({size:.3f}*{bump}*sin({x}))",
        "cosine": f"({size:.3f}*{bump}*cos({x}))",
        "quarter_wave_sine": f"(1 - {x}/(1 + pi) + {size:.3f}*sin({x})**2)",
        "quarter_wave": f"({size:.3f}*{bump}*cos({x}/2))",
    }[basis]


def outcomes(seeds: Iterable[int]) -> Iterator[Outcome]:
    """Run each seed's case. One that ends in an error, or is classically unstable, is left out."""
    for seed in seeds:
        case = draw(seed)
        try:
            with warnings.catch_warnings(action="error", category=qv.StabilityWarning):
                warnings.simplefilter("ignore", qv.ResolutionWarning)
                truth = case.truth()
        except (qv.StabilityWarning, qv.EvolutionError):
            continue
        began = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as caught, _stopwatch() as spent:
            try:
                result = case.solve()
            except qv.EvolutionError:
                continue
        seconds = time.process_time() - began
        said = [str(w.message) for w in caught if w.category in (qv.FitWarning, qv.NoiseWarning)]
        fields = set(case.problem.fields) - {"w"}
        error, estimate = max((result.error(truth, f), result.error_estimate(f)) for f in fields)
        yield Outcome(
            seed,
            case.label,
            error,
            estimate,
            said,
            "shots" not in case.options,
            seconds,
            sum(spent),
        )


def scores(found: list[Outcome]) -> tuple[list[bool], list[bool], list[bool]]:
    """Say which bad runs warned, which good ones did, and which estimates are within 3×."""
    return (
        [bool(each.warnings) for each in found if each.error > 0.05],
        [bool(each.warnings) for each in found if each.error < 0.005],
        [1 / 3 < each.estimate / each.error < 3 for each in found if each.error > 0.001],
    )


def spread_over_claim(
    ansatz: QuantumCircuit, equation: str, seeds: int, read_in: int | None = None, **options: Any
) -> float:
    """Return the spread of one step over seeds, over the standard error that those runs report."""
    grid = qv.Grid(x=qv.Axis(0, 1, ansatz.num_qubits))

    def step(start: Any, **more: Any) -> qv.PDEResult:
        problem = qv.PDEProblem(equation, grid, start, (0, 0.05))
        return qv.VariationalTimeStepper(ansatz, num_timesteps=1, **more).evolve(problem)

    with warnings.catch_warnings(action="ignore", category=qv.QVPDEWarning):
        # All start from one state, since a seed also steers the read-in.
        start = step("1/2 + sin(2*pi*x)", seed=read_in).state(step=0)
        results = [step(start, seed=seed, **options) for seed in range(seeds)]
    values = np.array([result.values() for result in results])
    size = np.linalg.norm(values.mean(axis=0), axis=1).max()
    claims = [result.standard_errors["u"][1] ** 2 for result in results]
    return float(np.sqrt(values[:, 1].var(axis=0, ddof=1).sum() / np.mean(claims)) / size)


def run() -> Iterator[Row]:
    """Yield each figure beside its target."""
    found = list(outcomes(SEEDS))
    bad, good, close = scores(found)
    yield "runs", str(len(found)), "≥ 300"
    yield "runs over 5 % off that do not warn", f"{bad.count(False)} of {len(bad)}", "none"
    yield "runs under 0.5 % off that warn", _share(good), "≤ 10 %"
    yield "estimates within a factor of 3, among runs over 0.1 % off", _share(close), "≥ 85 %"
    ratios = [
        spread_over_claim(ansatz, equation, 20, construction=construction, shots=shots)
        for ansatz, equation, constructions in SPREADS
        for construction in constructions
        for shots in (10**5, 10**8)
    ]
    figure = f"{min(ratios):.2f} to {max(ratios):.2f}, in {len(ratios)} cases"
    yield "the spread over 20 seeds, over `standard_errors`", figure, "within 1.5×"
    exact = [each for each in found if each.is_exact]
    for what, group in (
        ("exact runs under 0.1 % off", [each for each in exact if each.error < 1e-3]),
        ("exact runs over 0.1 % off", [each for each in exact if each.error >= 1e-3]),
    ):
        shares = [each.estimating / each.seconds for each in group]
        figure = f"median {np.median(shares):.0%}, most {max(shares):.0%}, of {len(group)}"
        yield f"the estimate's share of the time of {what}", figure, "≤ 20 %"


@contextlib.contextmanager
def _stopwatch() -> Iterator[list[float]]:
    """Collect the seconds of each call that serves the estimate."""
    seconds: list[float] = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began, count = time.process_time(), len(seconds)
            found = method(*arguments)
            seconds[count:] = [time.process_time() - began]
            return found

        return call

    with contextlib.ExitStack() as stack:
        for owner, name in _TIMED:
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        yield seconds


def _share(flags: list[bool]) -> str:
    return f"{sum(flags)} of {len(flags)} ({np.mean(flags):.0%})"
