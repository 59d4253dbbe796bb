"""The error budget against the true error of seeded random runs, and its cost."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special

import qiskit_qvpde as qv
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz

from .timing import Row

# Six of each family.
SEEDS = range(68, 170)
# In a shorter run, in seconds, stating and compiling the problem on other grids takes most time.
LONG_RUN = 0.1
ZERO = qv.Dirichlet(0)
STIFF = ("backward_euler", "crank_nicolson")
Random = np.random.Generator


@dataclass
class Case:
    """A problem whose true solution at the last time is known without the package.

    Attributes:
        stable_steps: The fewest steps of an explicit scheme, if one is to be tried.
    """

    problem: Any
    truth: Callable[..., np.ndarray]
    eigenvalue: float | None = None
    stable_steps: float | None = None
    options: dict[str, Any] = field(default_factory=dict)


def line(rng: Random, boundary: Any = "periodic", span: tuple = (0, 1), least: int = 4) -> qv.Grid:
    """Draw a grid of one axis."""
    return qv.Grid(x=qv.Axis(*span, int(rng.integers(least, least + 5)), boundary))


def square(rng: Random, boundary: Any) -> qv.Grid:
    """Draw a grid of two axes."""
    return qv.Grid(**{x: qv.Axis(0, 1, int(rng.integers(4, 7)), boundary) for x in "xy"})


def drifting_waves(rng: Random) -> Case:
    """Smooth: two waves drift and decay. The data is text, a callable or an array."""
    grid, (a, c, nu) = line(rng), rng.uniform((0.2, 0.3, 0.005), (1, 1.5, 0.03))

    def truth(x: np.ndarray, t: float = 0.5) -> np.ndarray:
        waves = ((2 * np.pi, 1), (4 * np.pi, a))
        return sum(b * np.exp(-nu * k**2 * t) * np.sin(k * (x - c * t)) for k, b in waves)

    forms = f"sin(2*pi*x) + {a}*sin(4*pi*x)", lambda x: truth(x, 0), truth(grid.axes["x"].points, 0)
    advection = "upwind" if rng.random() < 0.25 else "central"
    equation = f"u_t = {nu}*u_xx - {c}*u_x"
    problem = qv.PDEProblem(equation, grid, forms[rng.integers(3)], (0, 0.5), advection=advection)
    n = grid.shape[0]
    return Case(problem, truth, stable_steps=1.2 * nu * n**2 + c * n + c**2 / nu / 2)


def burgers(rng: Random) -> Case:
    """Smooth: a steepening wave, by the Cole-Hopf transform."""
    grid, nu = line(rng, span=(0, 2 * np.pi)), rng.uniform(0.1, 0.4)
    k = np.arange(1, 60)[:, None]
    weights = 2 * special.ive(k, 0.5 / nu) * np.exp(-nu * k**2)

    def truth(x: np.ndarray) -> np.ndarray:
        below = special.ive(0, 0.5 / nu) + (weights * np.cos(k * x)).sum(0)
        return 2 * nu * (weights * k * np.sin(k * x)).sum(0) / below

    problem = qv.PDEProblem(f"u_t = {nu}*u_xx - u*u_x", grid, "sin(x)", (0, 1))
    return Case(problem, truth, stable_steps=0.07 * nu * grid.shape[0] ** 2 + 8)


def few_modes(rng: Random) -> Case:
    """Fits: that wave on a short series or a small bond, exact or from shots."""
    case = burgers(rng)
    n, kind = case.problem.grid.num_qubits, rng.integers(4)
    case.options["ansatz"] = MatrixProductAnsatz(n, 2) if kind == 0 else RealZGRQFT(n, 2)
    if kind:
        case.stable_steps = 40
    if kind > 1:
        case.options |= {"shots": int(10 ** rng.uniform(4, 7)), "seed": 1, "num_timesteps": 12}
        case.options["scheme"] = "forward_euler" if rng.random() < 0.5 else "backward_euler"
    return case


def huge(rng: Random) -> Case:
    """Huge grids: a wave drifts and decays on up to 2^36 points."""
    n, (c, nu) = int(rng.integers(14, 37)), rng.uniform((0.3, 0.005), (1.5, 0.03))
    problem = qv.PDEProblem(
        f"u_t = {nu}*u_xx - {c}*u_x", qv.Grid(x=qv.Axis(0, 1, n)), "1 + sin(2*pi*x)", (0, 0.5)
    )

    def truth(x: np.ndarray) -> np.ndarray:
        return 1 + np.exp(-2 * np.pi**2 * nu) * np.sin(2 * np.pi * (x - c / 2))

    if rng.random() < 0.3:
        return Case(problem, truth, options={"ansatz": MatrixProductAnsatz(n, 4)})
    return Case(problem, truth, stable_steps=30, options={"ansatz": SpectralAnsatz(n, 2)})


def soliton(rng: Random) -> Case:
    """Smooth: a complex soliton."""
    v, grid = rng.uniform(0.3, 1), line(rng, span=(-20, 20), least=6)
    problem = qv.PDEProblem(
        "I*u_t = -u_xx/2 - abs(u)**2*u", grid, f"exp({v}*I*x)/cosh(x)", (0, 0.5)
    )
    return Case(problem, lambda x: np.exp(1j * (v * x + (1 - v**2) / 4)) / np.cosh(x - v / 2))


def call(rng: Random) -> Case:
    """Kinks: a call or a digital option, by the formula of Black and Scholes."""
    grid = line(rng, (ZERO, qv.Neumann("(1 - D)*exp(2)")), (-2, 2), 5)
    (k, s), is_digital = rng.uniform((0.8, 0.15), (1.2, 0.35)), rng.random() < 0.35

    def truth(x: np.ndarray) -> np.ndarray:
        d = (x - np.log(k) + 0.05 - s**2 / 2) / s
        digital = np.exp(-0.05) * special.ndtr(d)
        return digital if is_digital else np.exp(x) * special.ndtr(d + s) - k * digital

    payoff: Any = f"Heaviside(exp(x) - {k})" if is_digital else f"max(exp(x) - {k}, 0)"
    if not is_digital and rng.random() < 0.5:
        payoff = lambda x: np.maximum(np.exp(x) - k, 0)  # noqa: E731
    equation = f"V_t = 0.05*V - (0.05 - {s**2 / 2})*V_x - {s**2 / 2}*V_xx"
    return Case(qv.PDEProblem(equation, grid, payoff, (1, 0), {"D": float(is_digital)}), truth)


def _cooled(weights: Callable[[np.ndarray], np.ndarray], t: float) -> Callable[..., np.ndarray]:
    k = np.pi * np.arange(1, 200)
    return lambda x: np.sin(np.multiply.outer(x, k)) @ (weights(k) * np.exp(-(k**2) * t))


def _uniform(k: np.ndarray) -> np.ndarray:
    return 2 * (1 - np.cos(k)) / k


def triangle(rng: Random) -> Case:
    """Kinks: a triangle cools between cold walls, by its sine series."""
    grid, (a, t) = line(rng, ZERO), rng.uniform((0.2, 0.005), (0.8, 0.05))
    problem = qv.PDEProblem("u_t = u_xx", grid, f"min(x/{a}, (1 - x)/{1 - a})", (0, t))
    truth = _cooled(lambda k: 2 * np.sin(k * a) / (k**2 * a * (1 - a)), t)
    return Case(problem, truth, stable_steps=2.5 * t * grid.shape[0] ** 2)


def quench(rng: Random) -> Case:
    """Walls: a uniform rod between cold walls, which its data does not meet."""
    grid, t = line(rng, ZERO), rng.uniform(0.01, 0.1)
    problem = qv.PDEProblem("u_t = u_xx", grid, "1", (0, t))
    return Case(problem, _cooled(_uniform, t), stable_steps=2.5 * t * grid.shape[0] ** 2)


def thermal_wave(rng: Random) -> Case:
    """Walls: a wave enters at a moving wall and leaves at a Robin one."""
    k = rng.uniform(1, 3)
    w = 2 * k**2
    ends = qv.Dirichlet(f"cos({w}*t)"), qv.Robin(k, 1, f"{k}*exp(-{k})*sin({w}*t - {k})")
    problem = qv.PDEProblem("u_t = u_xx", line(rng, ends), f"exp(-{k}*x)*cos({k}*x)", (0, 0.4))
    return Case(problem, lambda x: np.exp(-k * x) * np.cos(0.4 * w - k * x))


def string(rng: Random) -> Case:
    """Walls: a string, of second order in time."""
    grid, t = line(rng, ZERO), rng.uniform(0.6, 1.3)
    initial = {"u": "sin(pi*x) + sin(2*pi*x)/2", "u_t": "0"}

    def truth(x: np.ndarray) -> np.ndarray:
        return sum(np.sin(k * np.pi * x) * np.cos(k * np.pi * t) / k for k in (1, 2))

    return Case(qv.PDEProblem("u_tt = u_xx", grid, initial, (0, t)), truth)


def plate(rng: Random) -> Case:
    """2D: a uniform plate between cold walls."""
    grid, t = square(rng, ZERO), rng.uniform(0.01, 0.08)
    rod = _cooled(_uniform, t)
    return Case(qv.PDEProblem("u_t = laplace(u)", grid, "1", (0, t)), lambda x, y: rod(x) * rod(y))


def oblique_wave(rng: Random) -> Case:
    """2D: a wave drifts, with a mixed derivative."""
    grid, (a, b) = square(rng, "periodic"), rng.uniform(-1, 1, 2)
    equation = f"u_t = (laplace(u) + u_xy)/100 - {a}*u_x - {b}*u_y"

    def truth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.exp(-0.084 * np.pi**2) * np.sin(2 * np.pi * (x + 2 * y - 0.3 * (a + 2 * b)))

    problem = qv.PDEProblem(equation, grid, "sin(2*pi*(x + 2*y))", (0, 0.3))
    return Case(problem, truth, stable_steps=max(grid.shape) ** 2 / 40 + 40)


def bratu(rng: Random) -> Case:
    """Steady: Bratu's equation, on either branch."""
    strength, is_upper = rng.uniform(1.5, 3.3), rng.random() < 0.3
    root = optimize.brentq(
        lambda s: s - (2 * strength) ** 0.5 * np.cosh(s / 4), *((4.8, 20) if is_upper else (0, 4.8))
    )

    def truth(x: np.ndarray) -> np.ndarray:
        return -2 * np.log(np.cosh((x - 0.5) * root / 2) / np.cosh(root / 4))

    guess = f"{truth(np.array(0.5))}*sin(pi*x)"
    return Case(qv.SteadyProblem(f"u_xx + {strength}*exp(u) = 0", line(rng, ZERO), guess), truth)


def corner(rng: Random) -> Case:
    """Steady, 2D: a harmonic function that is singular at a corner."""
    p = rng.uniform(0.3, 0.8)
    wall = qv.Dirichlet(f"(x**2 + y**2)**({p}/2)*cos({p}*2*atan(y/(sqrt(x**2 + y**2) + x)))")
    problem = qv.SteadyProblem("laplace(u) = 0", square(rng, wall))
    return Case(problem, lambda x, y: ((x + 1j * y) ** p).real)


def well(rng: Random) -> Case:
    """Steady: a ground state, by SciPy's eigenvalues in a basis of sines.

    The potential is text, a callable or an array.
    """
    grid, (depth, middle) = line(rng, ZERO), rng.uniform((100, 0.3), (1000, 0.7))
    k, (nodes, weights) = np.pi * np.arange(1, 61), np.polynomial.legendre.leggauss(300)
    modes = np.sin(np.outer(k, (nodes + 1) / 2))

    def potential(x: np.ndarray) -> np.ndarray:
        return depth * (x - middle) ** 2

    matrix = np.diag(k**2) + (modes * weights * potential((nodes + 1) / 2)) @ modes.T
    values, vectors = linalg.eigh(matrix)
    state = vectors[:, 0] * np.sign(vectors[0, 0]) * 2**0.5
    kind = rng.integers(3)
    text = "V" if kind else f"{depth}*(x - {middle})**2"
    constants = ({}, {"V": potential}, {"V": potential(grid.axes["x"].points)})[kind]
    problem = qv.SteadyProblem(f"E*u = -u_xx + {text}*u", grid, None, constants, eigenvalue="E")
    return Case(problem, lambda x: np.sin(np.multiply.outer(x, k)) @ state, values[0])


FAMILIES = (
    *(drifting_waves, burgers, few_modes, huge, soliton, call, triangle, quench, thermal_wave),
    *(string, plate, oblique_wave, bratu, corner, well, call, few_modes),
)


class Trial(NamedTuple):
    """One budget over the true error, whether it warned, and its cost over an exact run's."""

    kind: str
    ratio: float
    has_warned: bool
    cost: float
    seconds: float
    label: str


def trials(seed: int) -> Iterator[Trial]:
    """Solve one random case, and judge its budget: of the field, at a point, of the eigenvalue."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    case = family(rng)
    problem, options = case.problem, {}
    if not (is_steady := isinstance(problem, qv.SteadyProblem)):
        options = {"num_timesteps": int(2 ** rng.uniform(2, 7.5)), "scheme": STIFF[rng.integers(2)]}
        if case.stable_steps and case.stable_steps < 400 and rng.random() < 0.6:
            steps = int(case.stable_steps * rng.uniform(1, 2)) + 4
            options = {"num_timesteps": steps, "scheme": str(rng.choice(["forward_euler", "rk4"]))}
    options |= case.options

    def solve() -> Any:
        if is_steady:
            return qv.VariationalSolver(**options).solve(problem)
        return qv.VariationalTimeStepper(**options).evolve(problem)

    result, spent, _ = _timed(solve)
    axes, name = problem.grid.axes, problem.fields[0]
    points = problem.grid.coordinates if problem.grid.num_qubits < 14 else {"x": rng.random(999)}
    truth = case.truth(**points)
    error = np.linalg.norm(result.interpolate(name, **points) - truth) / np.linalg.norm(truth)
    point = {x: a.start + (a.stop - a.start) * rng.uniform(0.42, 0.58, 1) for x, a in axes.items()}
    questions = {
        "field": (name, {}, error),
        "point": (name, point, abs(result.interpolate(name, **point) - case.truth(**point))),
    }
    if case.eigenvalue is not None:
        questions["eigenvalue"] = "E", {}, abs(result.eigenvalue - case.eigenvalue)
    for kind, (asked, where, error) in questions.items():
        budget, cost, has_warned = _timed(result.error_budget, asked, **where)
        shown = [options.get(key) for key in ("num_timesteps", "scheme", "shots")]
        label = f"{seed} {family.__name__} {problem.grid.shape} {shown} {budget} {spent:.3f} s"
        cost = np.nan if "shots" in options else cost / spent
        yield Trial(kind, np.asarray(budget.total / error).item(), has_warned, cost, spent, label)


def _timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        found = work(*arguments, **keywords)
        spent = time.process_time() - start
    return found, spent, any(each.category is qv.ResolutionWarning for each in caught)


def summary(found: Iterable[Trial]) -> Iterator[Row]:
    """Yield the rows of some trials."""
    found = list(found)
    for kind, words in (
        ("field", "of a field"),
        ("point", "at a point"),
        ("eigenvalue", "of an eigenvalue"),
    ):
        own = [each for each in found if each.kind == kind]
        ratios = np.array([each.ratio for each in own])
        warned = np.array([each.has_warned for each in own], bool)
        within = [np.mean(np.abs(np.log(ratios)) <= np.log(factor)) for factor in (3, 1.25)]
        yield (
            f"total over the true error, {words}: {len(own)} runs",
            f"{within[0]:.1%} within 3×, {within[1]:.0%} within 1.25×",
            "90 % within 3×",
        )
        least = ratios[~warned].min(initial=np.inf)
        yield "its least without a warning", f"{least:.2f}; {warned.sum()} warned", "over 0.1"
    exact = [each for each in found if each.kind == "field" and np.isfinite(each.cost)]
    for words, least in (("", 0), (f" of {LONG_RUN} s or more", LONG_RUN)):
        own = [each for each in exact if each.seconds >= least]
        costs = np.array([each.cost for each in own])
        whole = np.average(costs, weights=[each.seconds for each in own])
        yield (
            f"CPU time of a field's budget over the exact run's: {len(own)} runs{words}",
            f"{whole:.2f} in all; median {np.median(costs):.2f}; {np.mean(costs <= 2):.0%} within "
            f"2; most {max(costs):.1f}",
            "at most 2",
        )


def run() -> Iterator[Row]:
    """Yield the table's rows."""
    return summary(trial for seed in SEEDS for trial in trials(seed))
