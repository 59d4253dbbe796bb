"""The variance of a cost's gradient at random angles: the mark of a barren plateau."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._ansatz.models import model_for
from .._engines.cost import Cost, fits_of
from .._engines.mesh.exact_fit import ExactFit
from .._errors import InputError, whole_number
from .._states.selection import describe
from .._states.trained_state import TrainedState
from ..library._recipe import recipe_of
from ._curves import draw_groups, legend, one_panel
from ._inputs import A_COST, family, generator, listed, minimum, with_grids

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class GradientVariance:
    """How much a cost's slopes vary over random angles. Every array has one entry an ansatz.

    Attributes:
        families: The ansatz's class, or a plain circuit's name.
        depths: Its layers or mode qubits, as text such as `"reps=4"`. Plain circuits of one name
            and width are numbered in the order given.
        num_qubits: Its qubits.
        num_parameters: Its angles.
        variances: Var(∂C/∂θ), averaged over the angles, in units of the mean cost squared.
    """

    families: tuple[str, ...]
    depths: tuple[str, ...]
    num_qubits: np.ndarray
    num_parameters: np.ndarray
    variances: np.ndarray

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the variance against n, a curve for each family and depth; return the Axes."""
        ax = one_panel(ax)
        draw_groups(ax, self.num_qubits, self.variances, self.families, self.depths)
        ax.set(xlabel="qubits", ylabel="Var(∂C/∂θ) / ⟨C⟩²", xticks=np.unique(self.num_qubits))
        legend(ax)
        return ax


def gradient_variance(
    costs: Cost | Iterable[Cost],
    ansatze: QuantumCircuit | Iterable[QuantumCircuit],
    *,
    samples: int = 100,
    seed: int | None = 0,
) -> GradientVariance:
    """Sample a cost's exact gradient at uniformly random angles of each ansatz.

    The ansatz takes the place of the cost's own for the state being trained, with its scale at
    that of the cost's minimum. The states that the cost reads stay as they are.

    Args:
        costs: A cost from `stepper.costs(problem)`, or the same one on grids of several sizes.
        ansatze: The circuits. Each enters the cost whose grid has its qubits.
        samples: The random points for each ansatz.
        seed: Seeds them.

    Raises:
        InputError: If an ansatz suits no grid or has no angle, or a cost trains several states.
    """
    fits = [fits_of(cost)[0] for cost in listed("costs", costs, Cost, A_COST)]
    count, rng = whole_number("samples", samples, 2), generator(seed)
    pairs = with_grids(ansatze, [posed.samples.grid for posed in fits])
    if bare := [ansatz for ansatz, _ in pairs if not ansatz.num_parameters]:
        raise InputError(f"A gradient needs an ansatz with angles; {describe(bare[0])} has none.")
    scales = [_scale(posed, rng) for posed in fits]
    variances = [_variance(fits[k], ansatz, scales[k], count, rng) for ansatz, k in pairs]
    circuits = [ansatz for ansatz, _ in pairs]
    return GradientVariance(
        tuple(map(family, circuits)),
        _depths(circuits),
        np.array([ansatz.num_qubits for ansatz in circuits]),
        np.array([ansatz.num_parameters for ansatz in circuits]),
        np.array(variances),
    )


def _scale(posed: ExactFit, rng: np.random.Generator) -> float:
    if len(posed.models) > 1:
        raise InputError(
            f"This study varies one state's ansatz, but the cost trains {posed.fit.name} together. "
            "Take an intermediate's cost, or one of an explicit scheme without joint_weight."
        )
    scale = abs(float(posed.to_angles(minimum(posed, rng))[0]))
    if not scale:
        raise InputError(
            f"{posed.fit.name} is zero at this cost's minimum, where no angle has any effect. "
            "Take another state's cost."
        )
    return scale


def _variance(
    posed: ExactFit, ansatz: QuantumCircuit, scale: float, count: int, rng: np.random.Generator
) -> float:
    ((name, start),) = posed.starts.items()
    model = model_for(ansatz, posed.samples.shape, in_angles=True)
    states = posed.states(posed.x0) | {name: TrainedState(model, model.blank(rng), start.lift)}
    swapped, values, slopes = ExactFit(posed.fit, posed.samples, states), [], []
    for _ in range(count):
        # A rotation's period is 4π, and a Hadamard test sees the sign that 2π gives.
        angles = np.r_[scale, rng.uniform(-2 * np.pi, 2 * np.pi, ansatz.num_parameters)]
        x = swapped.from_angles(angles)
        values.append(swapped.cost(x))
        slopes.append(2 * swapped.gradient_in_angles(angles, swapped.gradient(x))[1:])
    return float(np.var(slopes, axis=0, ddof=1).mean() / np.mean(values) ** 2)


def _depths(ansatze: list[QuantumCircuit]) -> tuple[str, ...]:
    seen, depths = Counter[tuple[str, int]](), []
    for ansatz in ansatze:
        seen[key := (family(ansatz), ansatz.num_qubits)] += 1
        settings = recipe.settings if (recipe := recipe_of(ansatz)) else {}
        modes = settings.get("num_fourier_qubits", settings.get("num_mode_qubits"))
        if "reps" in settings:
            depths.append(f"reps={settings['reps']}")
        else:
            depths.append(f"no. {seen[key]}" if modes is None else f"m={modes}")
    return tuple(depths)
