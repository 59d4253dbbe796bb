"""Where a kink's switch is on: a pattern over the grid, which a run finds and formulas read.

A pattern is kept as text among the run's numbers, so that it is compared, cached and checkpointed
as they are.
"""

from __future__ import annotations

import base64
import zlib
from functools import lru_cache

import numpy as np
import sympy

# A switch is held at every point.
MOST_SWITCHED_QUBITS = 22


class UnitStep(sympy.Function):
    """1 where a field's expression is positive, 0 where it is negative, and ½ where it is zero.

    Its slope counts as zero, so a kink's slope is that of the branch in force.
    """

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        """Differentiate away from the jump."""
        return sympy.S.Zero

    def _sympystr(self, printer: sympy.StrPrinter) -> str:
        return f"Heaviside({printer._print(self.args[0])})"


class Pattern(sympy.Function):
    """`Pattern(number, along, offset, …)`: a switch's value at a place.

    Each axis has two arguments: the place as a fraction of the axis, and the first point's
    distance from the axis's start, in cells.
    """

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        """Differentiate away from the jumps."""
        return sympy.S.Zero

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _sympystr(self, printer: sympy.StrPrinter) -> str:
        return str(self.args[0].name)


def packed(values: np.ndarray) -> str:
    """Encode a switch's values on the grid, with one more at each end of each axis."""
    halves = np.ascontiguousarray(2 * values, np.uint8)
    text = base64.b64encode(zlib.compress(halves.data, 1)).decode()
    return f"{'x'.join(map(str, values.shape))}:{text}"


@lru_cache(maxsize=8)
def unpacked(pattern: str) -> np.ndarray:
    """Invert `packed`."""
    shape, text = pattern.split(":")
    halves = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
    values = halves.reshape([int(size) for size in shape.split("x")]) / 2
    values.flags.writeable = False
    return values


def pattern_at(pattern: str | float, *places: np.ndarray) -> np.ndarray:
    """Evaluate a `Pattern`. Until a run has found it, it is on everywhere."""
    if not isinstance(pattern, str):
        return np.ones(np.broadcast_shapes(*map(np.shape, places)))
    values, indices = unpacked(pattern), []
    for size, along, offset in zip(values.shape, places[::2], places[1::2], strict=True):
        position = along * (size - 2) - offset
        # A wall lies half a cell from a centre, and must round outwards.
        position = position + 0.25 * np.sign(position - (size - 3) / 2)
        indices.append(np.clip(np.rint(position).astype(int) + 1, 0, size - 1))
    return np.asarray(values[tuple(indices)])
