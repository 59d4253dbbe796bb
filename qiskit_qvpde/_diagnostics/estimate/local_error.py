"""What one fit adds to the error, and whose share that is.

An exact run knows its residual. A measured one knows from the device what a step of its parameters
could still remove, and its noise. Only the rest, which no circuit of a series or of the paper's
construction can see, is worked out from the parameters. A device with gate noise is no witness of
its own errors, since the worse it is the less it reads, so there the whole residual is worked out.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._ansatz.modal_basis import Band
from ..._compiler.identity import StateId
from ..._compiler.plan import Fit
from ..._devices.mitigation.drift import sampling_fraction
from ..._engines.jacobian import Jacobian, NormalEquations, as_real
from ..._engines.workspace import Workspace
from ..._numerics.meshes.mesh import Mesh, Values
from ..._optimizers.optimizer import Fitted
from ..._results.accuracy import ERROR_SOURCES
from ..._states.mesh_evaluator import MeshEvaluator
from ..._states.trained_state import TrainedState
from .band import lengths
from .linearized_fit import LinearizedFit

ANSATZ, SHOTS, OPTIMIZER, DEVICE = map(
    ERROR_SOURCES.index, ("ansatz", "shots", "optimizer", "device")
)
# A direction is out of reach if the parameters move the state this little along it: exactly, where
# the optimizer has tried it, and under shots, where more of them would open it.
_OUT_OF_REACH, _NEVER_IN_REACH = 1e-2, 1e-3
# A residual lies beyond the band by what its square exceeds this many times its part inside.
_MOSTLY_BEYOND = 5
# A residual within this many times its noise is not the ansatz's fault.
_NOISE_SIGMAS = 3


def beyond_modes(state: TrainedState, values: Values, mesh: Mesh) -> np.ndarray:
    """Return the part of a function that a state's series cannot hold."""
    model, values = state.model, mesh.filled(values)
    held = model.pullback(state.x, mesh.counted(values), (), mesh)
    return values - model.differences(held, mesh)(())


def _beyond_weighted_modes(
    state: TrainedState, values: np.ndarray, weights: Values, mesh: Mesh
) -> np.ndarray:
    """Return what is left of a function once its weighted products with a series' modes vanish."""
    from scipy.sparse.linalg import LinearOperator, gmres

    model = state.model

    def products(function: np.ndarray) -> np.ndarray:
        return model.pullback(state.x, mesh.counted(weights * function), (), mesh)

    # The weights change the identity at the walls alone, so few iterations are needed.
    gram = LinearOperator(
        (model.size,) * 2, lambda x: products(model.differences(x, mesh)(())), dtype=float
    )
    return values - model.differences(gmres(gram, products(values), maxiter=1)[0], mesh)(())


def _beyond_steps(
    fit: Fit, states: Sequence[TrainedState], residuals: list[np.ndarray], vectors: MeshEvaluator
) -> list[np.ndarray]:
    """Return what is left of a series' residuals at the fit's minimum.

    Least squares gives up some of the series' own modes to lessen the others, so that is not just
    the part outside them.
    """
    mesh = vectors.mesh
    if fit.is_explicit or fit.is_projected:
        return [beyond_modes(*pair, mesh) for pair in zip(states, residuals, strict=True)]
    models = {name: state.model for name, state in zip(fit.unknowns, states, strict=True)}
    ends = itertools.accumulate((model.size for model in models.values()), initial=0)
    spans = dict(zip(models, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    jacobian = Jacobian(fit, models, spans, np.concatenate([s.x for s in states]), vectors)
    gradient = jacobian.adjoint(np.ravel([mesh.weighted(each) for each in residuals]))
    if not np.isfinite(gradient).all():
        return residuals
    step = NormalEquations(jacobian).solve(gradient)
    changes = {name: model.differences(step[spans[name]], mesh) for name, model in models.items()}
    return [r - vectors(tree, changes) for r, tree in zip(residuals, fit.tangents, strict=True)]


def beyond_band(band: Band, values: Values, mesh: Mesh) -> float:
    """Return the norm of a function's part outside a band, if that is most of it.

    A spike in an edge cell stands for a wall that is missed, which the band's modes see.
    """
    if band.is_complete:
        return 0.0
    for modes, positions in zip(band.basis, mesh.positions, strict=True):
        if modes.is_real and modes.count < modes.size:
            values = values * (np.minimum(positions, modes.size - 1 - positions) >= 2)
    inside = float(np.linalg.norm(band.coefficients(values, mesh)))
    return max(mesh.norm(values) ** 2 - _MOSTLY_BEYOND * inside**2, 0.0) ** 0.5


class Audit(NamedTuple):
    """Says that a device may have gate noise, so that its fits' residuals are computed.

    Attributes:
        sampling: The fraction of its standard errors that more shots would lower.
    """

    sampling: float


def audit_of(run: Workspace) -> Audit | None:
    """Return the audit of a run whose device may have gate noise, mitigated or not."""
    return Audit(sampling_fraction(run.device.calibrations)) if run.bias else None


class LocalError:
    """The errors that one fit makes by itself. Rows are those of its `LinearizedFit`.

    Args:
        fit: The fit, projected if the run's was.
        fitted: What the device told of it, or `None` in an exact run.
        states: The states as they were trained.
        bands: The unknowns' bands.
        response: The fit's operator.
        vectors: Evaluates trees at those states.
        linearizes: Whether the optimizer finds a series' minimum outright.
        audit: Given if the device may have gate noise.
        weights: What a measured run multiplied each residual by, if it weighted edge cells.

    Attributes:
        residuals: Rows whose errors `shares` needs.
        outside: The norm of each residual's part that the band lacks.
    """

    def __init__(
        self,
        fit: Fit,
        fitted: Fitted | None,
        states: Mapping[StateId, TrainedState],
        bands: Sequence[Band],
        response: LinearizedFit,
        vectors: MeshEvaluator,
        linearizes: bool,
        audit: Audit | None = None,
        weights: Sequence[Values] = (),
    ) -> None:
        self._audit, self._linearizes = audit if fitted is not None else None, linearizes
        self._fitted, self._bands, self._response = fitted, bands, response
        self._states, self._vectors = [states[name] for name in fit.unknowns], vectors
        self._is_linear = all(state.model.is_linear for state in self._states)
        self._unfinished = OPTIMIZER
        if fitted is not None and fitted.noise is not None and fitted.noise.any() and linearizes:
            self._unfinished = OPTIMIZER if self._is_linear or fitted.is_cut_short else SHOTS
        self.residuals, self.outside = np.zeros((0, 1)), [0.0] * len(bands)
        # No reading in smooth modes shows the equation of an edge cell.
        self._is_read = fitted is not None and fitted.sees_all
        self._is_read &= not (response.is_weighted or audit)
        if fitted is not None and self._is_read:
            if fitted.left is not None:
                self.residuals = response.undivided(self._rows(fitted.left(vectors.mesh)), vectors)
            return
        mesh, rows, is_computed = vectors.mesh, [], fitted is None or audit is not None
        wholes = beyond = [mesh.filled(vectors(tree)) for tree in fit.residuals]
        if self._is_linear and weights:
            triples = zip(self._states, wholes, weights, strict=True)
            beyond = [_beyond_weighted_modes(*triple, mesh) for triple in triples]
        elif self._is_linear and (fitted is not None or not linearizes):
            beyond = _beyond_steps(fit, self._states, wholes, vectors)
        for i, (whole, rest) in enumerate(zip(wholes, beyond, strict=True)):
            parts = [rest, whole - rest][: 1 + (is_computed and rest is not whole)]
            self.outside[i] = beyond_band(bands[i], parts[0], mesh)
            rows.append(np.array(parts))
        self.residuals = response.projected(rows, mesh)
        if fitted is not None and not (self._is_linear or fitted.sees_all):
            reach = _Reach(self._tangents(), response.image(self._tangents(), vectors))
            self.residuals = reach.split(self.residuals[0], fitted.ridge)[: 2 + is_computed]

    def shares(self, errors: np.ndarray) -> dict[int, np.ndarray]:
        """Return each share's error, given those that `residuals` stand for."""
        fitted = self._fitted
        if fitted is not None and self._audit:
            return self._audited(errors, fitted, self._audit)
        found = dict(zip((ANSATZ, self._unfinished), errors, strict=False))
        if fitted is not None and fitted.left is not None and not fitted.sees_all:
            (left,) = self._rows(fitted.left(self._vectors.mesh))
            found[self._unfinished] = found.get(self._unfinished, 0) + left
        if any(state.model.has_unit_reach for state in self._states):
            # Sweeps and frames reach all that a bond holds, so only noise is not the ansatz's.
            noise = 0.0 if fitted is None or fitted.noise is None else np.linalg.norm(fitted.noise)
            if noise and np.linalg.norm(error := sum(found.values())) < _NOISE_SIGMAS * noise:
                found = {self._unfinished: np.asarray(error)}
        elif self._is_read if fitted is not None else not self._is_linear:
            tangents = self._tangents()
            limit = _OUT_OF_REACH if self._unfinished == OPTIMIZER else _NEVER_IN_REACH
            beyond = _Reach(tangents, tangents).left(found[ANSATZ], limit)
            found = {ANSATZ: beyond, self._unfinished: found[ANSATZ] - beyond}
        return found

    def _audited(self, errors: np.ndarray, fitted: Fitted, audit: Audit) -> dict[int, np.ndarray]:
        """Give the device all of the error that the ansatz and the optimizer do not explain."""
        whole, mesh = errors.sum(axis=0), self._vectors.mesh
        if self._is_linear:
            beyond, held_back = errors[0], 0 * whole
        elif not fitted.sees_all:
            beyond, held_back = errors[:2]
        else:
            beyond, held_back = self.unreached(whole)
        found = {ANSATZ: beyond, SHOTS: audit.sampling * held_back}
        if fitted.left is not None and not self._linearizes:
            (left,) = self._rows(fitted.left(mesh))
            found[OPTIMIZER] = left - beyond * fitted.sees_all
        return found | {DEVICE: whole - sum(found.values())}

    def unreached(self, error: np.ndarray) -> np.ndarray:
        """Return the part of an error that no step removes, and the part that noise holds back."""
        fitted = self._fitted
        noise = 0.0 if fitted is None or fitted.noise is None else np.linalg.norm(fitted.noise)
        if not any(state.model.has_unit_reach for state in self._states):
            ridge = float(noise / (np.linalg.norm(error) or 1))
            return _Reach(tangents := self._tangents(), tangents).split(error, ridge)[:2]
        if fitted is None or fitted.scatter is None or not noise:
            return np.zeros((2, len(error)))
        # Every direction that a bond allows is measured, so the noise spans them all.
        steps = self._rows(fitted.scatter(self._vectors.mesh))
        return np.array([_Reach(steps, steps).left(error, 0.0), 0 * error])

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray | None:
        """Return random errors with the covariance of the fit's noise."""
        fitted, mesh = self._fitted, self._vectors.mesh
        if fitted is None or fitted.noise is None or not fitted.noise.any():
            return None
        spread = self._rows(fitted.scatter(mesh)) if fitted.scatter else self._tangents()
        blocks = self._response.split(rng.choice([-1.0, 1.0], (count, len(spread))) @ spread)
        sizes = (np.linalg.norm(block) / count**0.5 or 1 for block in blocks)
        scaled = zip(blocks, np.broadcast_to(fitted.noise, len(blocks)), sizes, strict=True)
        return self._response.joined([block * (noise / size) for block, noise, size in scaled])

    def _rows(self, values: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self._bands, values, strict=True)
        return self._response.joined([b.coefficients(v, self._vectors.mesh) for b, v in pairs])

    def _tangents(self) -> np.ndarray:
        """Return the changes that a unit step of each parameter makes, relative to its state."""
        from scipy.linalg import block_diag

        mesh, blocks = self._vectors.mesh, []
        for state, band in zip(self._states, self._bands, strict=True):
            rows = band.coefficients(state.model.tangents(state.x, mesh)(()), mesh)
            blocks.append(rows.reshape(len(rows), -1) / state.model.units(state.x)[0][:, None])
        return blocks[0] if len(blocks) == 1 else block_diag(*blocks)


class _Reach:
    """What steps of the parameters can cancel, given their changes and the images of those."""

    def __init__(self, changes: np.ndarray, images: np.ndarray) -> None:
        flat = as_real(changes.astype(complex))
        squares, axes = np.linalg.eigh(np.nan_to_num(flat @ flat.T))
        kept = squares > 1e-12 * squares[-1]
        self._squares = squares[kept]
        self._images = (axes[:, kept] / np.sqrt(self._squares)).T @ images

    def split(self, target: np.ndarray, ridge: float) -> np.ndarray:
        """Return a target's parts: out of reach, held back by some ridge, and within reach."""
        never = self.left(target, _NEVER_IN_REACH)
        left = self.left(target, max(ridge, _NEVER_IN_REACH))
        return np.array([never, left - never, target - left])

    def left(self, target: np.ndarray, ridge: float) -> np.ndarray:
        """Return what a step leaves of a target, where directions of less reach are held back."""
        images = self._images
        if not np.isfinite(lengths(images)).all():
            return target
        matrix = (images.conj() @ images.T).real + np.diag((ridge / self._squares) ** 2)
        return target - np.linalg.solve(matrix, (images.conj() @ target).real) @ images
