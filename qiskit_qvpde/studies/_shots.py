"""How the error of a sampled cost falls with the shots, and grows with the grid."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._devices.device import Draws
from .._engines.cost import Cost, drawn, fits_of
from .._errors import InputError, whole_number
from ._curves import draw_groups, legend, one_panel
from ._inputs import A_COST, generator, listed, minimum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    def plot(self, ax: Axes | None = None, *, against: str = "shots") -> Axes:
        """Draw a curve for each construction, and return the Axes.

        Args:
            ax: Where to draw; by default, in a new figure.
            against: `"shots"`, for each n; or `"qubits"`, at the most shots.
        """
        if against not in ("shots", "qubits"):
            raise InputError(f"against must be 'shots' or 'qubits'; got {against!r}.")
        ax = one_panel(ax)
        if against == "qubits":
            most = int(np.argmax(self.shots))
            for kind, errors in self.errors.items():
                ax.semilogy(self.num_qubits, errors[:, most], "o-", label=kind)
            label = f"mean fractional error at {self.shots[most]:.0e} shots"
            ax.set(xlabel="qubits n", ylabel=label, xticks=self.num_qubits)
            legend(ax)
            return ax
        rows = [(kind, f"n = {n}") for kind in self.errors for n in self.num_qubits]
        kinds, sizes = zip(*(row for row in rows for _ in self.shots), strict=True)
        values = np.ravel(list(self.errors.values()))
        draw_groups(ax, np.tile(self.shots, len(rows)), values, kinds, sizes)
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
    """Estimate each cost at its minimum from a noise-free device's random draws.

    All three constructions are drawn, whichever the cost's stepper uses. No circuit runs.

    Args:
        costs: A cost from `stepper.costs(problem)`, or the same one on grids of several sizes.
        shots: The numbers of shots a circuit to try.
        repeats: The estimates to average the error over. The readout construction's are slower to
            draw, and it takes a tenth as many.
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
    can_fold = all(drawn(cost, "folded", Draws(None)).is_folded for cost in given)
    kinds = ["paper", *["folded"] * can_fold, "readout"]
    errors: dict[str, list[list[float]]] = {kind: [] for kind in kinds}
    # The readout construction has a generator of its own, so it leaves the others' draws alone.
    generators = dict.fromkeys(kinds, rng) | {"readout": generator(seed)}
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
            misses = _mean_errors(cost, construction, x, counts, repeats, generators[construction])
            rows.append([miss / size for miss in misses])
    return ShotError(
        np.array(counts),
        np.array([fits_of(cost)[0].samples.grid.num_qubits for cost in given]),
        {construction: np.array(rows) for construction, rows in errors.items()},
        np.array(gains),
    )


def _mean_errors(
    cost: Cost,
    construction: str,
    x: np.ndarray,
    counts: list[int],
    repeats: int,
    rng: np.random.Generator,
) -> list[float]:
    device = Draws(None)
    device.rng = rng
    if construction == "readout":
        exact, repeats = fits_of(cost)[0].cost(x), -(-repeats // 10)

        def estimate() -> float:
            # A fresh fit reads every state anew.
            return float(drawn(cost, construction, device).costs([x])[0])
    else:
        measured = drawn(cost, construction, device)
        parts = measured.cost_parts(x)

        def estimate() -> float:
            return float(sum(values.sum() for values, _ in measured.run(parts)))

        exact = estimate()
    errors = []
    for device.shots in counts:
        errors.append(float(np.mean([abs(estimate() - exact) for _ in range(repeats)])))
    return errors
