"""Time-stepping schemes, as Butcher tableaus."""

from __future__ import annotations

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


def tableau_of(scheme: object, tolerance: float | None = None) -> Tableau:
    """Look a scheme up by name, pass a tableau through, or for `None` choose one."""
    if scheme is None:
        return SCHEMES["backward_euler"]
    if isinstance(scheme, Tableau):
        return scheme
    if isinstance(scheme, str) and scheme in SCHEMES:
        return SCHEMES[scheme]
    raise InputError(f"scheme must be one of {', '.join(SCHEMES)}, or a Tableau; got {scheme!r}.")
