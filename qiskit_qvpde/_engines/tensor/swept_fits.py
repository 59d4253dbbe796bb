"""The compiler's fits, minimized over the tensors of matrix-product states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.plan import Fit
from ..._numerics.tensors import sweeps, trains
from ..._numerics.tensors.trains import Rounded, Train
from .blur import SLIGHT_BLUR, TRIAL_LENGTHS, blur_after, blur_of, gap_between, needs_trial
from .conditioning import conditioned, where_needed
from .derivatives import differentiated
from .forms import Form, OperatorProduct
from .leaves import TrainLeaves
from .train_evaluator import TrainEvaluator

# A trial counts if it moves the result by this many times what rounding could.
_OVER_ROUNDING = 10


class SweptSolution(NamedTuple):
    """What a fit found.

    Attributes:
        states: Each unknown, with the fraction of its norm that its bond could not hold.
        doubt: The fraction by which they may be wrong for any other reason.
        visits: The number of cores that were fitted.
        drift: With a free constant, the source's mean over its spread. No solution can meet that.
        blur: The fraction by which filters may have changed the states that they acted on.
    """

    states: dict[StateId, Rounded]
    doubt: float
    visits: int
    drift: float = 0.0
    blur: float = 0.0


def minimize(fit: Fit, leaves: TrainLeaves, bonds: Mapping[StateId, int]) -> SweptSolution:
    """Minimize a fit that is linear in its unknowns, from their states in `leaves`."""
    trees = TrainEvaluator(leaves, fit.unknowns)
    if fit.is_explicit:
        return _explicit(fit, trees, leaves, bonds)
    rows, blur, is_magnified = range(len(fit.unknowns)), 0.0, False
    forms, treatments = zip(*(conditioned(fit, row, trees, leaves) for row in rows), strict=True)
    for residual, treatment in zip(fit.residuals, treatments, strict=True):
        blur = max(blur, own := blur_of(residual, treatment, leaves))
        is_magnified |= needs_trial(own, treatment)
    found = _implicit(fit, forms, trees, leaves, bonds)
    magnified = 0.0
    for fraction in TRIAL_LENGTHS if is_magnified else ():
        shorter = [conditioned(fit, row, trees, leaves, fraction)[0] for row in rows]
        trial = _implicit(fit, shorter, trees, leaves, bonds)
        gap = gap_between(found.states, trial.states)
        if not max(found.doubt, trial.doubt) < gap / _OVER_ROUNDING:
            # Rounding has overtaken the blur.
            magnified = magnified or gap * (trial.doubt < 1)
            break
        found, magnified = trial, blur_after(gap)
        if magnified <= SLIGHT_BLUR:
            break
    return found._replace(blur=max(blur, magnified))


def _implicit(
    fit: Fit,
    forms: Sequence[Form],
    trees: TrainEvaluator,
    leaves: TrainLeaves,
    bonds: Mapping[StateId, int],
) -> SweptSolution:
    first, sites = fit.unknowns[0], sum(leaves.qubits)
    if not forms[1:] and (number := _as_number(forms[0].operators[first])):
        # The preconditioner is the operator's inverse, which leaves an explicit fit.
        return SweptSolution(
            {first: trees.rounded(forms[0], bonds[first], -1 / number)}, 0.0, sites
        )
    targets = [trains.scaled(trees.total(form.terms), -1) for form in forms]
    states, doubt, visits = _swept(fit, forms, targets, bonds, leaves)
    if not fit.free_constant or not trains.is_finite(states[first].train):
        return SweptSolution(states, doubt, visits)
    for name in fit.free:
        centred = trains.rounded(_centred(states[name].train), bonds[name]).train
        states[name] = Rounded(centred, states[name].loss)
    spread = trains.norm(_centred(targets[0])) / 2 ** (sites / 2)
    drift = 0.0 if forms[1:] else abs(trains.mean(targets[0])) / (spread + 1e-11)
    return SweptSolution(states, doubt, visits, drift)


def _swept(
    fit: Fit,
    forms: Sequence[Form],
    targets: list[Train],
    bonds: Mapping[StateId, int],
    leaves: TrainLeaves,
) -> tuple[dict[StateId, Rounded], float, int]:
    firsts = list(map(leaves.state, fit.unknowns))
    sizes = np.ones(len(forms))
    if forms[1:]:
        # Fields may differ in their units, and each is to keep its own digits.
        norms = np.array(
            [max(map(trains.norm, pair)) for pair in zip(targets, firsts, strict=True)]
        )
        sizes = np.where(norms > 1e-14 * norms.max(), norms, norms.max() or 1)
    blocks = [
        sweeps.OperatorBlock(i, j, [trains.scaled(outer, sizes[j] / sizes[i]), *inner])
        for i, form in enumerate(forms)
        for j, name in enumerate(fit.unknowns)
        for outer, *inner in form.operators[name]
    ]
    targets, firsts = (list(map(trains.scaled, each, 1 / sizes)) for each in (targets, firsts))
    swept = sweeps.solve(blocks, targets, firsts, [bonds[name] for name in fit.unknowns])
    states = {
        name: Rounded(trains.scaled(train, size), loss)
        for name, size, (train, loss) in zip(fit.unknowns, sizes, swept.unknowns, strict=True)
    }
    return states, swept.change, swept.visits


def _centred(train: Train) -> Train:
    return trains.added([train, trains.constant(-trains.mean(train), len(train))])


def _as_number(operators: Sequence[OperatorProduct]) -> complex | None:
    """Return the number that a sum of operators multiplies by, if it does no more."""
    if [len(layers) for layers in operators] != [1] or trains.largest_bond(operators[0][0]) > 1:
        return None
    matrices: np.ndarray = np.array(operators[0][0]).reshape(-1, 2, 2)
    is_number = (matrices == matrices[:, :1, :1] * np.eye(2)).all()
    return matrices[:, 0, 0].prod().item() if is_number else None


def _explicit(
    fit: Fit, trees: TrainEvaluator, leaves: TrainLeaves, bonds: Mapping[StateId, int]
) -> SweptSolution:
    states, doubt, blur, sites = {}, 0.0, 0.0, sum(leaves.qubits)
    for name, residual in zip(fit.unknowns, fit.residuals, strict=True):
        treatment = trees.plain(residual)
        if fit.kind == "evolution":
            treatment = where_needed(treatment, residual, trees)
            states[name] = trees.rounded(trees.form(residual, treatment), bonds[name], -1)
        else:
            (train, loss), noise = differentiated(residual, name, trees, leaves, bonds[name])
            states[name], doubt = Rounded(trains.scaled(train, -1), loss), max(doubt, noise)
        blur = max(blur, blur_of(residual, treatment, leaves))
    return SweptSolution(states, doubt, sites, blur=blur)
