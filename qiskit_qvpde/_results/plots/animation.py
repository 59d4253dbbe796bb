"""A solution as a film."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from ..._errors import whole_number
from .canvas import IMAGE_PANEL, Panels, legend, limits, panels
from .fields import REFERENCE_STYLE, curves, draw_planes, label_profile, planes
from .view import View

_SECONDS, _MILLISECONDS_A_FRAME = 5, (40, 400)

Film = tuple[list[Axes], Callable[[int], Any]]


class Animation(FuncAnimation):
    """An animation that plays in Jupyter with no further setting."""

    def _repr_html_(self) -> str:
        html = self.to_jshtml()
        # An open figure would be shown again, as a still, below the film.
        plt.close(self._fig)  # type: ignore[attr-defined]
        return html


def animate(view: View, frames: int, ax: Panels) -> Animation:
    """Animate what `plot` draws, on scales that hold every frame."""
    levels = view.spread(whole_number("frames", frames, 1))
    axes, show = (_profiles if len(view.free) == 1 else _planes)(view, levels, ax)
    figure: Any = axes[0].figure.figure
    if ax is None:
        # A layout that is solved again for each frame is slow, and makes the axes jitter.
        show(0)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
    shortest, longest = _MILLISECONDS_A_FRAME
    interval = min(max(1000 * _SECONDS // len(levels), shortest), longest)
    return Animation(figure, show, frames=len(levels), interval=interval)


def _profiles(view: View, levels: list[int], ax: Panels) -> Film:
    films = [[curves(view, name, level) for level in levels] for name in view.names]
    axes, lines = panels(ax, len(films)), []
    for panel, name, film in zip(axes, view.names, films, strict=True):
        first, *others = film[0]
        lines.append(panel.plot(*first, linewidth=2.2))
        for other in others:
            lines[-1] += panel.plot(*other, label="reference", **REFERENCE_STYLE)
            legend(panel)
        extremes = limits([values for frame in film for _, values in frame])
        panel.update_datalim([(first[0][0], value) for value in extremes])
        panel.autoscale_view()
        label_profile(view, name, panel)

    def show(frame: int) -> None:
        title = ", ".join([*view.place(view.free), view.time(levels[frame])])
        for panel, drawn, film in zip(axes, lines, films, strict=True):
            panel.set_title(title, fontsize="medium")
            for line, curve in zip(drawn, film[frame], strict=True):
                line.set_data(*curve)

    return axes, show


def _planes(view: View, levels: list[int], ax: Panels) -> Film:
    film = [[plane for name in view.names for plane in planes(view, name, k)] for k in levels]
    axes = panels(ax, len(film[0]), size=IMAGE_PANEL)
    images = draw_planes(view, film[0], axes, [plane for frame in film for plane in frame])

    def show(frame: int) -> None:
        for panel, image, plane in zip(axes, images, film[frame], strict=True):
            image.set_data(plane.values.T)
            panel.set_title(plane.title, fontsize="medium")

    return axes, show
