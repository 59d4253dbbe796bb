"""The one kind of picture that the studies draw: labelled curves on logarithmic axes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import cycle
from typing import Any

import numpy as np

_PANEL = (6.0, 3.3)
_STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"))


def one_panel(ax: Any) -> Any:
    """Return the user's Axes, checked, or a new one."""
    from .._results.plots.canvas import panels

    (panel,) = panels(ax, 1, size=_PANEL)
    panel.grid(alpha=0.25)
    return panel


def draw_groups(
    ax: Any,
    across: np.ndarray,
    up: np.ndarray,
    kinds: Sequence[Hashable],
    shades: Sequence[Hashable],
) -> None:
    """Draw a curve for each kind and shade: the kind sets its line, and the shade its colour.

    With one shade only, the kind sets the colour too.
    """
    styles = dict(zip(dict.fromkeys(kinds), cycle(_STYLES)))
    colours = {shade: f"C{k}" for k, shade in enumerate(dict.fromkeys(shades))}
    groups = list(zip(kinds, shades, strict=True))
    for position, (kind, shade) in enumerate(dict.fromkeys(groups)):
        rows = np.flatnonzero([group == (kind, shade) for group in groups])
        rows = rows[np.argsort(across[rows], kind="stable")]
        line, marker = styles[kind]
        ax.plot(
            across[rows],
            up[rows],
            color=colours[shade] if len(colours) > 1 else f"C{position}",
            linestyle=line,
            marker=marker,
            markersize=4,
            label=", ".join(str(part) for part in (kind, shade) if part),
        )
    if (up > 0).any():
        ax.set_yscale("log", nonpositive="mask")


def legend(ax: Any) -> None:
    """Add a legend beside the curves."""
    from .._results.plots import canvas

    canvas.legend(ax)
