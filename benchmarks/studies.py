"""The paper's studies at its own sizes. Running them rewrites the figures in docs/images."""

from __future__ import annotations

import dataclasses
import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from qiskit_qvpde import Grid, PDEProblem, VariationalTimeStepper, gallery, studies
from qiskit_qvpde.library import RealZGRQFT, UniversalLayeredAnsatz

Row = tuple[str, str, str]

IMAGES = Path(__file__).parents[1] / "docs" / "images"
INITIAL = {
    "black-scholes": "max(K - exp(x), 0)",
    "buckmaster": "(2 - sin(x))/3",
    "kpz": "exp(-x**2)",
}
CONVERGED_IN_THE_PAPER = {"V": ("DE", "NGOpt"), "chi": ("NGOpt", "ImplicitFiltering")}


def run() -> list[Row]:
    """Return (what, measured, target or published value) for each study."""
    return [*expressibility(), *optimizers(), *gradients(), *shots()]


def resized(name: str, n: int) -> PDEProblem:
    """Return one of the paper's problems with n qubits to a state."""
    problem = gallery.load(name).problem
    axis = problem.grid.axes["x"]
    axis = dataclasses.replace(axis, num_qubits=n - (axis.boundary == "mirror"))
    return PDEProblem(
        problem.equations, Grid(x=axis), INITIAL[name], problem.t_span, problem.constants
    )


def panels(count: int, width: float) -> Any:
    """Return the axes of a figure that needs no display."""
    return Figure((width, 3.5), layout="constrained").subplots(1, count)


def save(ax: Any, name: str) -> None:
    """Write a figure with a palette, which makes it a third of the size."""
    buffer = io.BytesIO()
    ax.figure.figure.savefig(buffer, dpi=120)
    Image.open(buffer).convert("RGB").quantize(256).save(IMAGES / f"{name}.png", optimize=True)


def expressibility() -> list[Row]:
    """Fit both ansätze to V and χ at n = 8, and to V at several n."""
    top, bottom = Figure((9, 6.5), layout="constrained").subfigures(2)
    axes, rows = [*top.subplots(1, 2), bottom.subplots()], []
    ansatze = [RealZGRQFT(8, m) for m in range(1, 7)]
    ansatze += [UniversalLayeredAnsatz(8, reps) for reps in range(1, 7)]
    for ax, field, published in zip(
        axes, ("V", "chi"), ("Fourier suits V", "only layered suits χ"), strict=False
    ):
        study = studies.expressibility(resized("black-scholes", 8), ansatze, field)
        study.plot(ax)
        measured = f"Fourier {study.errors[5]:.1e}, layered {study.errors[8]:.1e}"
        rows.append((f"error of {field} with 126 angles, n = 8", measured, published))
    sizes = (6, 8, 10)
    ansatze = [RealZGRQFT(n, m) for n in sizes for m in range(1, n - 1)]
    ansatze += [UniversalLayeredAnsatz(n, reps) for n in sizes for reps in (1, 2, 3)]
    study = studies.expressibility([resized("black-scholes", n) for n in sizes], ansatze)
    axes[0].get_legend().remove()
    save(study.plot(axes[2]), "expressibility")
    errors = study.errors[study.num_parameters == 14]
    measured = ", ".join(f"{error:.4f}" for error in errors)
    return [*rows, ("error of V with 14 Fourier angles, n = 6, 8, 10", measured, "the same")]


def optimizers() -> list[Row]:
    """Race the optimizers on both costs of the first Black–Scholes step."""
    case, axes, rows = gallery.load("black-scholes"), panels(2, 11), []
    costs = case.stepper().costs(case.problem)
    titles = {"V": "V on RealZGRQFT(8, 6)", "chi": "χ on UniversalLayeredAnsatz(8, 6)"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        study = studies.compare_optimizers(costs[name])
        study.plot(ax).set_title(title, fontsize="medium")
        circuits = f"{study.cost_circuits} and {study.gradient_circuits:,}"
        rows.append((f"{name}: circuits of a cost and of a gradient", circuits, "not published"))
        for label, best in study.best.items():
            is_published = label not in ("GaussNewton", "COBYQA")
            verdict = "converges" if label in CONVERGED_IN_THE_PAPER[name] else "does not converge"
            measured = f"{best:.1e} after {study.spent[label][-1]:,.0f}"
            published = verdict if is_published else "not tried"
            rows.append((f"{name}: best cost over the start's, {label}", measured, published))
    axes[0].get_legend().remove()
    save(axes[0], "optimizers")
    return rows


def gradients() -> list[Row]:
    """Sample slopes on a smooth target, KPZ's first step, and on a jagged one, χ."""
    sizes, axes, rows = (4, 6, 8, 10, 12), panels(2, 10), []
    ansatze = [UniversalLayeredAnsatz(n, reps) for reps in (1, 4, 16) for n in sizes]
    ansatze += [RealZGRQFT(n, 2) for n in sizes]
    stepper = VariationalTimeStepper(num_timesteps=200, scheme="forward_euler")
    titles = {"f": "KPZ, f", "chi": "Black–Scholes, χ"}
    for ax, (case, name) in zip(axes, (("kpz", "f"), ("black-scholes", "chi")), strict=True):
        costs = [stepper.costs(resized(case, n))[name] for n in sizes]
        study = studies.gradient_variance(costs, ansatze, samples=60)
        study.plot(ax).set_title(titles[name], fontsize="medium")
        factors = 2 ** np.polyfit(sizes, np.log2(study.variances.reshape(4, -1).T), 1)[0]
        measured = "layered {:.2f}, {:.2f}, {:.2f}; Fourier {:.2f}".format(*factors)
        rows.append((f"{name}: gradient variance's factor a qubit", measured, "left open"))
    axes[0].get_legend().remove()
    save(axes[0], "gradients")
    return rows


def shots() -> list[Row]:
    """Sample Buckmaster's cost in all three constructions."""
    case, sizes = gallery.load("buckmaster"), np.arange(5, 10)
    costs = [
        case.stepper(ansatz=RealZGRQFT(n, 3)).costs(resized("buckmaster", n))["f"] for n in sizes
    ]
    study = studies.shot_error(costs, 10 ** np.arange(2, 9))
    axes = panels(2, 12)
    axes[0].axhline(study.gains.mean(), color="grey", linewidth=1, label="the step's gain")
    study.plot(axes[0])
    save(study.plot(axes[1], against="qubits"), "shots")
    rows = [("the step's gain, as a fraction of the cost", f"{study.gains.mean():.1e}", "")]
    published = {"paper": ("−0.5", "exponential", "about 1e-2")}
    for construction, errors in study.errors.items():
        slope = np.polyfit(np.log(study.shots), np.log(errors.T), 1)[0].mean()
        growth = np.exp(np.polyfit(sizes, np.log(errors), 1)[0].mean())
        figures = {
            "slope against shots": f"{slope:.2f}",
            "factor a qubit": f"{growth:.2f}",
            "at n = 6 and 10⁸ shots": f"{errors[1, -1]:.1e}",
        }
        rows += [
            (f"cost error, {construction} construction, {what}", measured, target)
            for (what, measured), target in zip(
                figures.items(), published.get(construction, ["not tried"] * 3), strict=True
            )
        ]
    return rows
