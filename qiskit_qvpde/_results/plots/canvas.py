"""Axes to draw on, and the conventions that every picture shares."""

from __future__ import annotations

import contextlib
import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from ..._errors import InputError

LINE_PANEL, IMAGE_PANEL = (4.6, 3.3), (3.7, 3.0)
_LONE_PANEL = 1.25

Panels = Axes | Sequence[Axes] | np.ndarray | None


def panels(
    ax: Panels, count: int, columns: int = 3, size: tuple[float, float] = LINE_PANEL
) -> list[Axes]:
    """Return the user's axes, checked, or those of a new figure, row by row."""
    if ax is None:
        columns = min(columns, count)
        rows, zoom = math.ceil(count / columns), _LONE_PANEL if count == 1 else 1
        figure = plt.figure(
            figsize=(zoom * size[0] * columns, zoom * size[1] * rows), layout="constrained"
        )
        return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(each, Axes) for each in given):
        raise InputError(
            f"ax must be a Matplotlib Axes, or one for each panel; got {ax!r:.80}. "
            "Take them from plt.subplots()."
        )
    if len(given) != count:
        raise InputError(
            f"This picture has {count} panel{'s' * (count > 1)}, but ax holds {len(given)}. "
            f"Pass the axes of plt.subplots(1, {count}), or leave ax out."
        )
    return given


def returned(axes: list[Axes]) -> Axes | np.ndarray:
    """Return one panel as itself, and several as a flat array."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def symbol(name: str) -> str:
    """Write a name such as `chi` as its Greek letter."""
    if name.isalpha() and (name.islower() or name.istitle()):
        case = "SMALL" if name.islower() else "CAPITAL"
        with contextlib.suppress(KeyError):
            return unicodedata.lookup(f"GREEK {case} LETTER {name.upper()}")
    return name


def colours(values: list[np.ndarray], part: str, centred: bool = False) -> dict[str, Any]:
    """Choose one colour scale for several images: diverging about 0 where the sign changes."""
    if part == "phase" and not centred:
        return {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
    low, high = limits(values)
    if centred or min(-low, high) > 0.1 * max(-low, high):
        reach = max(-low, high) or 1.0
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def limits(values: list[np.ndarray]) -> tuple[float, float]:
    """Return the least and the greatest finite value."""
    finite = [kept for each in values if (kept := each[np.isfinite(each)]).size]
    if not finite:
        return 0.0, 0.0
    return float(min(map(np.min, finite))), float(max(map(np.max, finite)))


def draw_image(
    ax: Axes, values: np.ndarray, extent: tuple[float, ...], scale: Mapping[str, Any]
) -> AxesImage:
    """Draw an array whose first axis runs across, with its colour bar."""
    image = ax.imshow(values.T, origin="lower", extent=extent, aspect="auto", **scale)  # type: ignore[arg-type]
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)))
    return image
