"""Fields at chosen steps: profiles along one axis, or images of planes."""

from __future__ import annotations

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from ..history import Steps
from .canvas import (
    IMAGE_PANEL,
    Panels,
    colour_bar,
    colours,
    draw_image,
    legend,
    panels,
    returned,
    symbol,
)
from .view import View, outline, pixels

_PROFILES, _LONGEST_LEGEND = 5, 8
# The palette's dark end would hide a black reference, and its bright end is faint on white.
_TIME_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0.25, 0.9, 256)))
REFERENCE_STYLE: dict[str, Any] = {"color": "black", "linestyle": (0, (2, 3)), "linewidth": 1.1}

Curve = tuple[np.ndarray, np.ndarray]


class Plane(NamedTuple):
    """One image.

    Attributes:
        scale: The field and whether it is a difference. Images that agree in it share colours.
    """

    values: np.ndarray
    axes: tuple[str, str]
    title: str
    scale: tuple[str, bool]


def plot_fields(view: View, step: Steps, ax: Panels) -> Axes | np.ndarray:
    """Draw what suits the number of free axes."""
    if len(view.free) == 1:
        return returned(_plot_profiles(view, view.steps(step, _PROFILES), ax))
    levels = view.steps(step, 1)
    shown = [plane for name in view.names for k in levels for plane in planes(view, name, k)]
    is_row_a_field = len(view.free) == 2 and not view.has_reference and 1 < len(levels) <= 4
    axes = panels(ax, len(shown), len(levels) if is_row_a_field else 3, IMAGE_PANEL)
    draw_planes(view, shown, axes, shown)
    return returned(axes)


def curves(view: View, name: str, level: int) -> list[Curve]:
    """Return a field's profile, and then its reference's."""
    points = view.points(view.free[0])
    return [outline(points, layer) for layer in view.layers(name, level, view.free)]


def label_profile(view: View, name: str, ax: Axes) -> None:
    """Name a profile's axes and the place where it was cut."""
    ax.set(xlabel=symbol(view.free[0]), ylabel=view.label(name))
    # Matplotlib's own count lets signed labels with two decimals run together.
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)
    if place := view.place(view.free):
        ax.set_title(", ".join(place), fontsize="medium")


def planes(view: View, name: str, level: int) -> list[Plane]:
    """Return a field's images: one plane or three, each with the reference and the difference."""
    label, part, images = view.label(name), view.part(name), []
    titles = [label, "reference", f"{label} − reference"]
    for pair in combinations(view.free[:3], 2):
        layers = view.layers(name, level, pair)
        if view.has_reference:
            difference = layers[0] - layers[1]
            layers.append(np.angle(np.exp(1j * difference)) if part == "phase" else difference)
        for position, layer in enumerate(layers):
            title = ", ".join([titles[position], *view.place(pair), view.time(level)])
            images.append(Plane(pixels(layer, part), pair, title, (name, position == 2)))
    return images


def draw_planes(
    view: View, shown: list[Plane], axes: list[Axes], everything: list[Plane]
) -> list[AxesImage]:
    """Draw images on colour scales that span `everything`, and return them."""
    scales = {
        scale: colours(
            [plane.values for plane in everything if plane.scale == scale],
            view.part(scale[0]),
            centred=scale[1],
        )
        for scale in {plane.scale for plane in shown}
    }
    images = []
    for ax, plane in zip(axes, shown, strict=True):
        across, up = plane.axes
        extent = (*view.edges(across), *view.edges(up))
        images.append(draw_image(ax, plane.values, extent, scales[plane.scale]))
        # Shapes stay true, unless the axes' lengths are too unlike to be the same kind of thing.
        ratio = (extent[3] - extent[2]) / (extent[1] - extent[0])
        ax.set_aspect("equal" if 0.5 <= ratio <= 2 else "auto")
        ax.set(xlabel=symbol(across), ylabel=symbol(up))
        ax.set_title(plane.title, fontsize="medium")
    # Panels that share a scale and a row share the colour bar of the last.
    rows = [(plane.scale, _row(ax)) for ax, plane in zip(axes, shown, strict=True)]
    for ((name, is_difference), _), k in {row: k for k, row in enumerate(rows)}.items():
        colour_bar(axes[k], images[k], "difference" if is_difference else view.label(name))
    return images


def _row(ax: Axes) -> object:
    place = ax.get_subplotspec()
    return ax if place is None else (place.get_gridspec(), place.rowspan)


def _plot_profiles(view: View, levels: list[int], ax: Panels) -> list[Axes]:
    # Everything is computed before a figure opens, so that a mistake leaves no empty one.
    profiles = [[curves(view, name, level) for level in levels] for name in view.names]
    axes, times = panels(ax, len(view.names)), view.history.times[levels]
    palette = ScalarMappable(Normalize(times.min(), times.max()), _TIME_COLOURS)
    for panel, name, by_level in zip(axes, view.names, profiles, strict=True):
        handles = []
        for level, colour, (curve, *others) in zip(
            levels, palette.to_rgba(times), by_level, strict=True
        ):
            # One profile takes the axes' next colour, so that several results can share them.
            style = {"color": colour} if len(levels) > 1 else {}
            handles += panel.plot(*curve, label=view.time(level), linewidth=2.2, **style)
            for other in others:
                panel.plot(*other, zorder=3, **REFERENCE_STYLE)
        label_profile(view, name, panel)
        if panel is not axes[-1]:
            continue
        if len(levels) > _LONGEST_LEGEND:
            panel.figure.colorbar(palette, ax=panel, label="t")
            handles = []
        if view.has_reference:
            handles.append(Line2D([], [], label="reference", **REFERENCE_STYLE))
        if handles:
            legend(panel, handles)
    return axes
