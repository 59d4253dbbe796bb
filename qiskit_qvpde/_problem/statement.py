"""A problem as the rest of the package reads it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .equations import Equation
from .formulas import evaluate
from .grid import Grid
from .reader import Reader
from .walls import Wall


@dataclass(frozen=True)
class Statement:
    """A problem's text, parsed.

    Attributes:
        reader: What reads more text in the problem's names.
        equations: The equations in normal form, each after those that it uses.
        evolving: The fields that have a time derivative.
        complex_fields: The fields whose values are complex.
        walls: Each end's rule, by field and axis position. The field `None` stands for any.
    """

    grid: Grid
    reader: Reader
    equations: tuple[Equation, ...]
    evolving: tuple[str, ...]
    complex_fields: frozenset[str]
    walls: dict[tuple[str | None, int], tuple[Wall, Wall]]

    def evaluated(self, text: str, time: float, role: str) -> np.ndarray:
        """Return text in the coordinates, time and the constants, on the grid."""
        values = evaluate(self.reader.read_value(text, role), {**self.grid.coordinates, "t": time})
        return np.broadcast_to(values, self.grid.shape)
