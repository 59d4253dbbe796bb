"""Time-stepping schemes, as Butcher tableaus."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .._errors import InputError, whole_number


@dataclass(frozen=True)
class Tableau:
    """An explicit or diagonally implicit Runge–Kutta scheme.

    Stage i is U_i = u + τ Σ_j a_ij F(U_j), at time t + τ Σ_j a_ij, and the step ends at
    u + τ Σ_j b_j F(U_j). An implicit stage takes its intermediates and nonlinear factors from the
    stage before, and is repeated with its own result until it has run `order` times, since each
    pass gains one order.

    Args:
        a: A square, lower triangular matrix.
        b: The weights, which sum to 1.
        order: The scheme's order of accuracy.
    """

    a: Sequence[Sequence[float]]
    b: Sequence[float]
    _: KW_ONLY
    order: int

    def __post_init__(self) -> None:
        try:
            a, b = np.array(self.a, dtype=float), np.array(self.b, dtype=float)
        except (TypeError, ValueError):
            a = b = np.array(np.nan)
        if b.ndim != 1 or a.shape != (b.size, b.size) or not np.isfinite(a + b).all():
            raise InputError(
                "A Tableau needs a square matrix a of numbers and one weight b a stage; got "
                f"a={self.a} and b={self.b}. Pad short rows with zeros."
            )
        if np.triu(a, 1).any():
            raise InputError(
                "A Tableau's a must be lower triangular, since stages are fitted one by one; got "
                f"{self.a}. Use an explicit or diagonally implicit scheme."
            )
        if not np.isclose(b.sum(), 1):
            raise InputError(f"A Tableau's weights b must sum to 1; these sum to {b.sum():g}.")
        object.__setattr__(self, "a", tuple(map(tuple, a.tolist())))
        object.__setattr__(self, "b", tuple(b.tolist()))
        object.__setattr__(self, "order", whole_number("A Tableau's order", self.order, 1))

    @property
    def is_explicit(self) -> bool:
        """Whether no stage depends on itself."""
        return not np.diagonal(self.a).any()

    @property
    def _ends_in_last_stage(self) -> bool:
        return self.a[-1] == self.b


SCHEMES = {
    "forward_euler": Tableau([[0]], [1], order=1),
    "backward_euler": Tableau([[1]], [1], order=1),
    "crank_nicolson": Tableau([[0, 0], [1 / 2, 1 / 2]], [1 / 2, 1 / 2], order=2),
    "rk4": Tableau(
        [[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0]],
        [1 / 6, 1 / 3, 1 / 3, 1 / 6],
        order=4,
    ),
}


def _tr_bdf2() -> Tableau:
    diagonal = 1 - math.sqrt(0.5)
    last = [(1 - diagonal) / 2, (1 - diagonal) / 2, diagonal]
    return Tableau([[0, 0, 0], [diagonal, diagonal, 0], last], last, order=2)


def _esdirk3() -> Tableau:
    """Solve the conditions for third order, with each stage accurate to second."""
    # The root of 6γ³ − 18γ² + 9γ − 1 at which the stiffest modes are damped entirely.
    diagonal, third = 0.435866521508459, 0.6
    second = 2 * diagonal
    inner = third * (third / 2 - diagonal) / second
    determinant = second * third * (third - second)
    linear, square = 1 / 2 - diagonal, 1 / 3 - diagonal
    weights = [
        third * (linear * third - square) / determinant,
        second * (square - linear * second) / determinant,
        diagonal,
    ]
    last = [1 - math.fsum(weights), *weights]
    stages = [[diagonal, diagonal, 0, 0], [third - inner - diagonal, inner, diagonal, 0]]
    return Tableau([[0, 0, 0, 0], *stages, last], last, order=3)


# The schemes of a run with a tolerance. Both are L-stable, and end in their last stage. Below this
# tolerance, third order saves more steps than its extra fits cost.
_TR_BDF2, _ESDIRK3, _TIGHT = _tr_bdf2(), _esdirk3(), 1e-4


def takes_true_slopes(tableau: Tableau) -> bool:
    """Whether a scheme's stages linearize products of fields as Newton's method does.

    Those of a tolerance do, since a stiff reaction would otherwise hold their steps back.
    """
    return tableau in (_TR_BDF2, _ESDIRK3)


def tableau_of(scheme: object, tolerance: float | None = None) -> Tableau:
    """Look a scheme up by name, pass a tableau through, or for `None` choose one."""
    if scheme is None:
        if tolerance is None:
            return SCHEMES["backward_euler"]
        return _TR_BDF2 if tolerance >= _TIGHT else _ESDIRK3
    if isinstance(scheme, Tableau):
        return scheme
    if isinstance(scheme, str) and scheme in SCHEMES:
        return SCHEMES[scheme]
    raise InputError(f"scheme must be one of {', '.join(SCHEMES)}, or a Tableau; got {scheme!r}.")
