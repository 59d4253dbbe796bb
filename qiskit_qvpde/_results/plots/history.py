"""Pictures with time along one axis: space–time maps, errors and residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._errors import InputError
from ..result import PDEResult
from ..solution import Solution
from .canvas import colours, draw_image, panels, returned, symbol
from .view import View, pixels

_MAP_ROWS, _ERROR_POINTS, _MOST_MARKERS = 400, 256, 40


def plot_spacetime(view: View, ax: Any) -> Any:
    """Draw each field along its first free axis, against time."""
    solution, levels, kept = view.solution, view.spread(_MAP_ROWS), view.free[:1]
    times = solution.times[levels]
    span = np.diff(solution.problem.t_span)[0]
    half = (times[-1] - times[0]) / (len(times) - 1) / 2 if len(times) > 1 else span / 100
    extent = (*view.edges(kept[0]), times[0] - half, times[-1] + half)
    axes = panels(ax, len(view.names))
    for panel, name in zip(axes, view.names, strict=True):
        part = view.part(name)
        rows = [pixels(view.cut(view.layers(name, k)[0], kept), part) for k in levels]
        draw_image(panel, np.transpose(rows), extent, colours(rows, part))
        panel.set(xlabel=symbol(kept[0]), ylabel="t")
        panel.set_title(", ".join([view.label(name), *view.place(kept)]), fontsize="medium")
    return returned(axes)


def plot_error(view: View, ax: Any) -> Axes:
    """Draw each field's relative error against time."""
    if not view.has_reference:
        raise InputError("An error needs a reference, such as solve_classically(...); got None.")
    solution, levels = view.solution, view.spread(_ERROR_POINTS)
    errors = {
        name: np.array([solution.error(view.reference(name, k), name, k) for k in levels])
        for name in view.names
    }
    (panel,) = panels(ax, 1)
    for name, values in errors.items():
        _draw_series(panel, solution.times[levels], values, label=symbol(name))
    return _finish(panel, solution, "relative error", list(errors.values()))


def plot_residuals(solution: Solution, ax: Any) -> Axes:
    """Draw each state's residuals against time, with the standard errors of a sampled run."""
    if not isinstance(solution, PDEResult):
        raise InputError(
            "Residuals belong to a variational result; a classical one has no fits. "
            "Use plot_error(reference) instead."
        )
    View(solution, None)
    (panel,), times = panels(ax, 1), solution.times
    is_sampled = any(errors.any() for errors in solution.standard_errors.values())
    for name, residuals in solution.residuals.items():
        label = f"{symbol(name)}, residual" if is_sampled else symbol(name)
        # A measured fit that reached its noise floor leaves no residual to show.
        is_shown = residuals.any() or not is_sampled
        line = _draw_series(panel, times, residuals, label=label if is_shown else None)
        if is_sampled:
            style = {"color": line.get_color(), "linestyle": "--", "markerfacecolor": "white"}
            errors = solution.standard_errors[name]
            _draw_series(panel, times, errors, label=f"{symbol(name)}, standard error", **style)
    drawn = [*solution.residuals.values(), *solution.standard_errors.values()]
    return _finish(
        panel, solution, "relative residual or error" if is_sampled else "relative residual", drawn
    )


def _draw_series(ax: Axes, times: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """Draw a line, and mark its points where they are few or stand alone between zeros."""
    is_drawn = np.pad(values > 0, 1)
    is_alone = is_drawn[1:-1] & ~is_drawn[:-2] & ~is_drawn[2:]
    marked = is_alone | (len(times) <= _MOST_MARKERS)
    marker = "o" if marked.any() else ""
    return ax.plot(times, values, marker=marker, markersize=3.5, markevery=marked, **style)[0]


def _finish(ax: Axes, solution: Solution, label: str, drawn: list[np.ndarray]) -> Axes:
    positive = np.concatenate([values[values > 0] for values in drawn])
    if positive.size and positive.max() > 10 * positive.min():
        ax.set_yscale("log", nonpositive="mask")
    start, stop = solution.problem.t_span
    ax.xaxis.set_inverted(stop < start)
    ax.set(xlabel="t", ylabel=label)
    ax.grid(alpha=0.25)
    ax.legend(frameon=False, fontsize="small")
    return ax
