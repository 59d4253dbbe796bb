"""Axes to draw on, and the conventions that every picture shares."""

from __future__ import annotations

import contextlib
import math
import re
import string
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from ..._errors import InputError

LINE_PANEL, IMAGE_PANEL = (4.6, 3.3), (3.7, 3.0)
_LONE_PANEL, _DOTS_AN_INCH = 1.25, 150
_LOWERED, _RAISED = (str.maketrans(string.digits, to) for to in ("₀₁₂₃₄₅₆₇₈₉", "⁰¹²³⁴⁵⁶⁷⁸⁹"))

Panels = Axes | Sequence[Axes] | np.ndarray | None


def panels(
    ax: Panels, count: int, columns: int = 3, size: tuple[float, float] = LINE_PANEL
) -> list[Axes]:
    """Return the user's axes, checked, or those of a new figure, row by row."""
    if ax is None:
        columns = min(columns, count)
        rows, zoom = math.ceil(count / columns), _LONE_PANEL if count == 1 else 1
        has_own_dpi = plt.rcParams["figure.dpi"] != plt.rcParamsDefault["figure.dpi"]
        figure = plt.figure(
            figsize=(zoom * size[0] * columns, zoom * size[1] * rows),
            dpi=None if has_own_dpi else _DOTS_AN_INCH,
            layout="constrained",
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


def symbol(name: str, variables: Collection[str] = ()) -> str:
    """Typeset names: `chi` as χ, `u1` as u₁, and `f_x` as ∂ₓf if x is among the `variables`."""
    text = re.sub(r"\b[^\W\d]\w*", lambda word: _name(word[0], set(variables)), name)
    text = re.sub(r"\*\*(\d+)(?![\d.])", lambda power: power[1].translate(_RAISED), text)
    return text.replace("**", "^").replace("*", "·")


def _name(name: str, variables: set[str]) -> str:
    stem, _, suffix = name.partition("_")
    if stem and suffix.isalnum():
        if not set(suffix) <= variables:
            return symbol(stem) + _subscript(symbol(suffix))
        orders = Counter(suffix).items()
        marks = (f"∂{_subscript(x)}{str(k).translate(_RAISED) * (k > 1)}" for x, k in orders)
        return "".join(marks) + symbol(stem)
    letters = name.rstrip(string.digits)
    index = name[len(letters) :].translate(_LOWERED)
    if letters.isalpha() and (letters.islower() or letters.istitle()):
        case = "SMALL" if letters.islower() else "CAPITAL"
        with contextlib.suppress(KeyError):
            letters = unicodedata.lookup(f"GREEK {case} LETTER {letters.upper()}")
    return letters + index


def _subscript(text: str) -> str:
    # Unicode lacks most subscript letters, y and z among them.
    return rf"$_\mathregular{{{text}}}$"


def legend(ax: Axes, handles: Sequence[Artist] | None = None) -> None:
    """Put a legend beside a panel, where it can cover no data."""
    had_room = ax.get_legend() is not None or ax.figure.figure.get_layout_engine() is not None
    box = ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    if not had_room:
        # No layout engine keeps it off the next panel, so the panel gives way, as to a colour bar.
        fraction = min(box.get_window_extent().width / ax.get_window_extent().width, 0.5)
        ax.set_position(ax.get_position().shrunk(1 - fraction, 1))
        ax.set_in_layout(True)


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
    """Draw an array whose first axis runs across."""
    return ax.imshow(values.T, origin="lower", extent=extent, aspect="auto", **scale)  # type: ignore[arg-type]


def colour_bar(ax: Axes, image: AxesImage, label: str) -> None:
    """Put an image's colour scale beside its panel."""
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
