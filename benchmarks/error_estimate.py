"""The error estimate and its warnings, against the true error of seeded random runs."""

import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import efficient_su2, real_amplitudes

import qiskit_qvpde as qv
from qiskit_qvpde.library import ZGRQFT, RealZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz

from .timing import Row

# The model was developed on seeds below these.
SEEDS = range(10_000, 10_300)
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


class Outcome(NamedTuple):
    """One run's last step."""

    seed: int
    label: str
    error: float
    estimate: float
    warnings: list[str]
    seconds: float


def draw(seed: int) -> tuple[str, qv.PDEProblem, QuantumCircuit | None, dict[str, Any]]:
    """Return a random run's name, problem, ansatz and options."""
    rng = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    name, kind = pick(*EQUATIONS), pick(*["series"] * 5, "chosen", "circuit", "circuit")
    basis = "fourier" if name == "Cahn-Hilliard" else pick("fourier", *WALLS)
    equations, span = EQUATIONS[name]
    is_plane, is_complex = name == "plane", name == "Schrödinger"
    if name in ("plane", "sine source", "Cahn-Hilliard") and kind == "circuit":
        kind = "series"
    qubits = pick(3, 4, 4) if kind == "circuit" else pick(4, 5) if is_plane else pick(5, 6, 8)
    axis = qv.Axis(0, np.pi * (1 + (basis == "fourier")), qubits, WALLS[basis])
    grid = qv.Grid(x=axis, y=axis) if is_plane else qv.Grid(x=axis)
    start = _profile(rng, basis, "x") + (f" * {_profile(rng, basis, 'y')}" if is_plane else "")
    others = {"wave": "u_t", "two species": "v"}
    initial = {"u": start} | ({others[name]: _profile(rng, basis, "x")} if name in others else {})
    problem = qv.PDEProblem(equations, grid, initial, (0, span), {"a": rng.uniform(0.5, 1.5)})
    options = {"num_timesteps": pick(4, 8) if kind == "circuit" else pick(8, 16), "seed": seed}
    options["scheme"] = pick("backward_euler", "backward_euler", "crank_nicolson")
    if qubits <= 5 and kind == "series" and name != "Cahn-Hilliard" and rng.random() < 0.4:
        options |= {"scheme": pick("forward_euler", "rk4"), "num_timesteps": 60}
    elif rng.random() < 0.5 and not is_plane:
        options["shots"] = int(10 ** rng.uniform(*((4, 8) if kind == "circuit" else (2, 6))))
        options |= {"scheme": "backward_euler", "num_timesteps": pick(4, 8)}
        if kind == "circuit" and rng.random() < 0.25:
            options |= {"construction": "paper", "shots": 1000 * options["shots"]}
    ansatz, modes = None, pick(2, 3, 3, 4)
    if kind == "circuit":
        layers = efficient_su2 if is_complex else pick(real_amplitudes, UniversalLayeredAnsatz)
        ansatz = layers(qubits, reps=pick(1, 2, 3))
    elif kind == "series" and basis == "fourier" and not is_plane and rng.random() < 0.5:
        ansatz = (ZGRQFT if is_complex else RealZGRQFT)(qubits, min(modes, 3))
    elif kind == "series":
        count = 1 + is_plane
        ansatz = SpectralAnsatz(
            (qubits,) * count, (modes,) * count, (basis,) * count, complex_valued=is_complex
        )
    return f"{name}, {basis}, {kind}", problem, ansatz, options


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
    """Run each seed's case. One whose classical solution is unsound is left out."""
    for seed in seeds:
        label, problem, ansatz, options = draw(seed)
        steps = {key: options[key] for key in ("num_timesteps", "scheme")}
        try:
            with warnings.catch_warnings(action="error", category=qv.StabilityWarning):
                warnings.simplefilter("ignore", qv.ResolutionWarning)
                truth = qv.solve_classically(problem, **steps)
        except (qv.StabilityWarning, qv.BlowUpError):
            continue
        began = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result = qv.VariationalTimeStepper(ansatz, **options).evolve(problem)
            except qv.EvolutionError:
                continue
        said = [str(w.message) for w in caught if w.category in (qv.FitWarning, qv.NoiseWarning)]
        error, estimate = result.error(truth, "u"), result.error_estimate("u")
        yield Outcome(seed, label, error, estimate, said, time.process_time() - began)


def scores(found: list[Outcome]) -> tuple[list[bool], list[bool], list[bool]]:
    """Say which bad runs warned, which good ones did, and which estimates are within 3×."""
    return (
        [bool(each.warnings) for each in found if each.error > 0.05],
        [bool(each.warnings) for each in found if each.error < 0.005],
        [1 / 3 < each.estimate / each.error < 3 for each in found if each.error > 0.001],
    )


def run() -> Iterator[Row]:
    """Yield each figure beside its target."""
    found = list(outcomes(SEEDS))
    bad, good, close = scores(found)
    yield "runs", str(len(found)), "≥ 300"
    yield "runs over 5 % off that do not warn", f"{bad.count(False)} of {len(bad)}", "none"
    yield "runs under 0.5 % off that warn", _share(good), "≤ 10 %"
    yield "estimates within a factor of 3, among runs over 0.1 % off", _share(close), "≥ 85 %"


def _share(flags: list[bool]) -> str:
    return f"{sum(flags)} of {len(flags)} ({np.mean(flags):.0%})"
