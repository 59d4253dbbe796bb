"""Pictures with time along one axis: space–time maps, errors and residuals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..._errors import InputError
from ..._problem.problem import statement_of
from .canvas import Panels, colour_bar, colours, draw_image, legend, panels, returned, symbol
from .view import View, nearest, pixels

_MAP_ROWS, _ERROR_POINTS, _MOST_MARKERS = 400, 256, 40
_ROUNDING = 1e-13


def plot_spacetime(view: View, ax: Panels) -> Axes | np.ndarray:
    """Draw each field along its first free axis, against time."""
    history, levels, kept = view.history, view.spread(_MAP_ROWS), view.free[:1]
    times = history.times[levels]
    span = np.diff(history.problem.t_span)[0]
    half = (times[-1] - times[0]) / (len(times) - 1) / 2 if len(times) > 1 else span / 100
    extent = (*view.edges(kept[0]), times[0] - half, times[-1] + half)
    shown = np.arange(len(levels))
    if not view.has_equal_steps:
        # An image's rows are equally far apart, so each shows the level nearest to its time.
        extent = (*extent[:2], times[0], times[-1])
        shown = nearest(times, np.linspace(times[0], times[-1], 2 * _MAP_ROWS + 1)[1::2])
    axes = panels(ax, len(view.names))
    for panel, name in zip(axes, view.names, strict=True):
        part = view.part(name)
        rows = [pixels(view.layers(name, k, kept)[0], part) for k in levels]
        image = draw_image(panel, np.transpose(rows)[:, shown], extent, colours(rows, part))
        colour_bar(panel, image, view.label(name))
        panel.set(xlabel=symbol(kept[0]), ylabel="t")
        panel.set_title(", ".join([view.label(name), *view.place(kept)]), fontsize="medium")
    return returned(axes)


def plot_error(view: View, estimates: Mapping[str, np.ndarray], ax: Panels) -> Axes:
    """Draw each field's relative error against time, and its estimate."""
    if not (view.has_reference or estimates):
        raise InputError("An error needs a reference, such as solve_classically(...); got None.")
    history, levels = view.history, view.spread(_ERROR_POINTS)
    errors = {
        name: np.array([history.error(view.reference(name, k), name, k) for k in levels])
        for name in (view.names if view.has_reference else ())
    }
    (panel,), times, styles = panels(ax, 1), history.times[levels], {}
    for name, values in errors.items():
        line = _draw_series(panel, times, values, label=view.symbol(name))
        styles[name] = {"color": line.get_color(), "linestyle": ":", "markerfacecolor": "white"}
    for name in view.names if estimates else ():
        label = f"{view.symbol(name)}, estimate"
        _draw_series(panel, times, estimates[name][levels], label=label, **styles.get(name, {}))
    return _finish(panel, view, "relative error")


def plot_residuals(
    view: View,
    by_state: Mapping[str, np.ndarray],
    standard_errors: Mapping[str, np.ndarray],
    estimates: Mapping[str, np.ndarray],
    ax: Panels,
) -> Axes:
    """Draw each state's residuals against time, its standard errors and its error estimate."""
    (panel,), times = panels(ax, 1), view.history.times
    if is_steady := statement_of(view.history.problem).is_steady:
        times = 1 + np.arange(len(next(iter(by_state.values()))))
    is_sampled = any(errors.any() for errors in standard_errors.values())
    for name, residuals in by_state.items():
        label = f"{view.symbol(name)}, residual" if is_sampled else view.symbol(name)
        # A measured fit that reached its noise floor leaves no residual to show.
        is_shown = residuals.any() or not is_sampled
        line = _draw_series(panel, times, residuals, label=label if is_shown else None)
        if is_sampled:
            style = {"color": line.get_color(), "linestyle": "--", "markerfacecolor": "white"}
            errors, label = standard_errors[name], f"{view.symbol(name)}, standard error"
            _draw_series(panel, times, errors, label=label, **style)
        if name in estimates and len(times):
            # A steady solve has an estimate only for its last iteration.
            stride = -1 - len(estimates[name]) // _MOST_MARKERS
            heights, label = estimates[name][::stride], f"{view.symbol(name)}, error estimate"
            places = times[::stride][: len(heights)]
            panel.scatter(places, heights, 18, [line.get_color()], marker="x", label=label)
    _finish(panel, view, "relative residual or error")
    panel.set_xlabel("iteration" if is_steady else "t")
    return panel


def _draw_series(ax: Axes, times: np.ndarray, values: np.ndarray, **style: Any) -> Line2D:
    """Draw a line, and mark its points where they are few or stand alone between zeros."""
    is_drawn = np.pad(values > 0, 1)
    is_alone = is_drawn[1:-1] & ~is_drawn[:-2] & ~is_drawn[2:]
    marked = is_alone | (len(times) <= _MOST_MARKERS)
    marker = "o" if marked.any() else ""
    return ax.plot(times, values, marker=marker, markersize=3.5, markevery=marked, **style)[0]


def _finish(ax: Axes, view: View, label: str) -> Axes:
    marks = (np.asarray(each.get_offsets())[:, 1] for each in ax.collections)
    drawn = np.concatenate([*(line.get_ydata() for line in ax.lines), *marks])
    positive = drawn[np.isfinite(drawn) & (drawn > 0)]
    if positive.size and positive.max() > 10 * positive.min():
        ax.set_yscale("log", nonpositive="mask")
        # An exact read-in errs by rounding alone, and would flatten the rest of the curve.
        real = positive[positive > _ROUNDING]
        if 0 < real.size < positive.size and real.min() > 1e3 * _ROUNDING:
            ax.set_ylim(real.min() / 3, real.max() * 3, auto=None)
    start, stop = view.history.problem.t_span
    ax.xaxis.set_inverted(stop < start)
    ax.set(xlabel="t", ylabel=label)
    ax.grid(alpha=0.25)
    legend(ax)
    return ax
