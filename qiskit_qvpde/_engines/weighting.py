"""Two changes to an implicit fit, without which least squares would favour the wrong errors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial

from .._ansatz.representation import Representation
from .._compiler.identity import StateId
from .._compiler.nodes import Differenced, combine
from .._compiler.plan import Fit, StateSpec
from .._numerics.series.modes import PARITIES
from .._states.mesh_evaluator import MeshEvaluator
from .._states.samples import Samples
from .._states.trained_state import TrainedState

# Fields whose sizes lie within this factor count alike.
_SIZE_STEP = 2


def wall_fit(model: Representation, spec: StateSpec) -> str:
    """Say how an ansatz meets a state's boundaries: `matched`, `robin` or `mismatched`.

    A complete basis, like a general circuit, can meet any.
    """
    verdict = "matched"
    for modes, walls in zip(model.basis, spec.walls, strict=False):
        if modes.count == modes.size:
            continue
        reflections = walls and tuple(ghost.reflection for ghost in walls)
        signs = reflections and tuple(-1 if each < 0 else 1 for each in reflections)
        if signs != PARITIES.get(modes.kind):
            return "mismatched"
        verdict = (
            "robin" if signs != reflections or any(e.is_free for e in walls or ()) else verdict
        )
    return verdict


def balanced(
    fit: Fit, samples: Samples, states: Mapping[StateId, TrainedState], peaks: dict[str, float]
) -> Fit:
    """Weigh coupled fields' residuals by their `peaks`, so that the fields' units do not matter."""
    geometry = MeshEvaluator.of(samples, states, mean_field=True)
    own = {name: partial(states[name].on, samples.mesh) for name in fit.unknowns}
    for name, tangent in zip(fit.unknowns, fit.tangents, strict=True):
        # A field that starts at zero has the size of what flows into it.
        inflow = samples.mesh.norm(geometry(tangent, own)) if name.key not in peaks else 0
        peaks[name.key] = max(peaks.get(name.key, 0.0), states[name].norm, inflow)
    sizes = [peaks[name.key] for name in fit.unknowns]
    largest = max(sizes)
    if not math.isfinite(largest):
        return fit
    steps = (int(math.log(largest / size, _SIZE_STEP)) if size else 0 for size in sizes)
    return _weighted(fit, tuple(float(_SIZE_STEP**step) for step in steps))


@lru_cache(maxsize=64)
def _weighted(fit: Fit, weights: tuple[float, ...]) -> Fit:
    pairs = zip(weights, fit.residuals, strict=True)
    return replace(fit, residuals=tuple(combine([pair]) for pair in pairs), weights=weights)


def projected(
    fit: Fit, models: Mapping[StateId, Representation], specs: Mapping[StateId, StateSpec]
) -> Fit:
    """Fit only the residual's part in a series' own modes, where least squares would go wrong.

    No series meets a Robin or a free end, so the residual keeps a spike in the edge cell that grows
    as 1/h. Minimizing the spike would pin the edge value at the expense of all others. A jump in
    a flux's coefficient does the same, and only a projection conserves what a divergence does.
    """
    series = [models[name] for name in fit.unknowns]
    if not (fit.is_linear and all(model.is_linear for model in series)):
        return fit
    has_robin = any(wall_fit(models[name], specs[name]) == "robin" for name in fit.unknowns)
    return _projected(
        fit, has_robin or fit.is_elliptic, any(each.resolution != each.shape for each in series)
    )


@lru_cache(maxsize=64)
def _projected(fit: Fit, has_robin: bool, is_incomplete: bool) -> Fit:
    has_flux = any(
        isinstance(node, Differenced)
        and node.has_tangent
        and node.has_diagonal
        and (is_incomplete or not node.stencil.is_central)
        for tangent in fit.tangents
        for node in tangent.walk()
    )
    return replace(fit, is_projected=True, has_spikes=has_robin) if has_robin or has_flux else fit
