"""Richardson extrapolation from three resolutions, at the order that they show."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

Norm = Callable[[np.ndarray], np.ndarray]

# A jump converges in the norm at this order, and nothing that converges is much slower.
SLOWEST_ORDER = 0.5
# The orders that can be told apart. A negative one means that the differences grow.
_ORDERS = np.linspace(-7.01, 12.99, 201)


class Extrapolation:
    """The limit of values that behave as limit + c·size^(−order).

    Args:
        sizes: Three rising numbers of steps, or of points along an axis.
        values: What the run at each found.
        nominal: The order on smooth data. A kink or a corner lowers it.
        norm: Measures a difference of values: as a whole, or at each point.

    Attributes:
        observed: The order that the differences show.
        order: That order, within the range that can last as the sizes grow.
        limit: The values at infinite size.
        doubt: The norm by which the limit may be off, since the values follow the law only roughly.
    """

    def __init__(
        self, sizes: Sequence[float], values: Sequence[np.ndarray], nominal: float, norm: Norm
    ) -> None:
        self._sizes, self._nominal = [size / sizes[2] for size in sizes], nominal
        first, second = values[1] - values[0], values[2] - values[1]
        before, after = norm(first), norm(second)
        tiny = np.finfo(float).tiny
        shrinkage = np.log(before + tiny) - np.log(after + tiny)
        self.observed = np.interp(shrinkage, np.log(self._ratio(_ORDERS)), _ORDERS)
        self.order = self.observed.clip(SLOWEST_ORDER, nominal)
        self._finest, self._rest = sizes[2], self._tail(self.order) * second
        self.limit = values[2] + self._rest
        unexplained = norm(second - first / self._ratio(self.order)) * self._tail(self.order)
        # A low order may be a passing one, on the way to the nominal.
        passing = after * (self._tail(self.order) - self._tail(nominal)) / 4
        # Differences that grow, or hardly shrink, have not yet shown the error's size.
        growth = np.exp(np.clip(-shrinkage, 0, None).clip(max=np.log(100)))
        stalled = (self.observed < SLOWEST_ORDER / 2) * norm(self._rest)
        self.doubt = growth * np.maximum(np.hypot(unexplained, passing), stalled)

    def beyond(self, size: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the error at a size past the last, and its doubt."""
        factor = (self._finest / size) ** self.order
        return -factor * self._rest, factor * self.doubt

    def _ratio(self, order: np.ndarray) -> np.ndarray:
        """Return the first difference over the second."""
        coarse, middle, _ = (size**-order for size in self._sizes)
        return np.asarray((coarse - middle) / (middle - 1))

    def _tail(self, order: np.ndarray | float) -> np.ndarray:
        """Return what is left after the finest run, over the last difference."""
        return np.asarray(1 / (self._sizes[1] ** -order - 1))
