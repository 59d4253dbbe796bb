"""How the error of a sampled cost falls with the shots, and grows with the grid."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._costs.cost import Cost, fits_of
from .._costs.exact import ExactFit
from .._costs.measured import MeasuredFit
from .._devices.device import Draws
from .._errors import InputError, whole_number
from ._curves import draw_groups, legend, one_panel
from ._inputs import A_COST, generator, listed, minimum


@dataclass(frozen=True, eq=False)
class ShotError:
    """The error of sampled costs, each as a fraction of the exact cost without its constant.

    Attributes:
        shots: The shots a circuit.
        num_qubits: The qubits of each cost's grid.
        errors: By construction, the mean error, shaped (costs, shots). `"folded"` is there if
            every cost's ansätze allow it.
        gains: How far each cost falls from its warm start to its minimum, in the same units. An
            error above this hides the step from an optimizer that compares costs.
    """

    shots: np.ndarray
    num_qubits: np.ndarray
    errors: dict[str, np.ndarray]
    gains: np.ndarray

    def plot(self, ax: Any = None) -> Any:
        """Draw the error against shots, a curve for each construction and n; return the Axes."""
        ax = one_panel(ax)
        rows = [(kind, f"n = {n}") for kind in self.errors for n in self.num_qubits]
        kinds, sizes = zip(*(row for row in rows for _ in self.shots), strict=True)
        errors = np.ravel(list(self.errors.values()))
        draw_groups(ax, np.tile(self.shots, len(rows)), errors, kinds, sizes)
        ax.set(xscale="log", xlabel="shots a circuit", ylabel="mean fractional error of the cost")
        legend(ax)
        return ax


def shot_error(
    costs: Cost | Iterable[Cost],
    shots: int | Iterable[int] = (10**2, 10**4, 10**6, 10**8),
    *,
    repeats: int = 100,
    seed: int | None = 0,
) -> ShotError:
    """Estimate each cost at its minimum from a noise-free device's binomial draws.

    Both constructions are drawn, whichever the cost's stepper uses. No circuit runs.

    Args:
        costs: A cost from `stepper.costs(problem)`, or the same one on grids of several sizes.
        shots: The numbers of shots a circuit to try.
        repeats: The estimates to average the error over.
        seed: Seeds the draws.

    Raises:
        InputError: If a cost is all constant, so that there is nothing to measure.
    """
    given, rng = listed("costs", costs, Cost, A_COST), generator(seed)
    counts = [
        whole_number("shots", count, 1)
        for count in listed("shots", shots, numbers.Real, "a whole number")  # type: ignore[type-abstract]
    ]
    repeats = whole_number("repeats", repeats, 1)
    can_fold = all(_drawn(fits_of(cost)[0], True, Draws(None)).is_folded for cost in given)
    errors: dict[str, list[list[float]]] = {"paper": []} | ({"folded": []} if can_fold else {})
    gains = []
    for cost in given:
        posed = fits_of(cost)[0]
        x = minimum(posed, rng)
        size = abs(posed.cost(x) - cost.constant)
        if not size:
            raise InputError(
                f"{cost.name} is zero at this cost's minimum, so the cost has no term to measure "
                "there. Take another state's cost."
            )
        gains.append((posed.cost(posed.x0) - posed.cost(x)) / size)
        for construction, rows in errors.items():
            misses = _mean_errors(posed, x, construction == "folded", counts, repeats, rng)
            rows.append([miss / size for miss in misses])
    return ShotError(
        np.array(counts),
        np.array([fits_of(cost)[0].samples.grid.num_qubits for cost in given]),
        {construction: np.array(rows) for construction, rows in errors.items()},
        np.array(gains),
    )


def _drawn(posed: ExactFit, folded: bool, device: Draws) -> MeasuredFit:
    return MeasuredFit(posed.fit, posed.samples, posed.states(posed.x0), device, folded)


def _mean_errors(
    posed: ExactFit,
    x: np.ndarray,
    folded: bool,
    counts: list[int],
    repeats: int,
    rng: np.random.Generator,
) -> list[float]:
    device = Draws(None)
    device.rng = rng
    measured = _drawn(posed, folded, device)
    parts = measured.cost_parts(x)

    def estimate() -> float:
        return float(sum(values.sum() for values, _ in measured.run(parts)))

    exact, errors = estimate(), []
    for device.shots in counts:
        errors.append(float(np.mean([abs(estimate() - exact) for _ in range(repeats)])))
    return errors
