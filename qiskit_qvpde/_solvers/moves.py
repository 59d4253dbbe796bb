"""What a search for a steady state does to its fields, each operation as fits and overlaps."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from .._compiler.identity import StateId, current, previous
from .._compiler.newton_step import SHIFT, SteadyPlan, copy_of, lopsided
from .._compiler.nodes import Node, RuntimeScalar, State, combine, known, multiply
from .._compiler.plan import Fit, Task, Total, cell_volume
from .._engines.engine import Report
from .._errors import BackendError, BudgetError, CountsNeeded, EvolutionError, ResolutionWarning
from .._problem.steady import Relaxation, volume_of
from .loop import Policy
from .wells import allowed_depth

DISTANCE = RuntimeScalar("the squared distance", real=True)


class Fitter:
    """Carries out a search's tasks, and remembers how well the last fits went.

    Attributes:
        numbers: The run's numbers, by name.
        noises: The standard errors of those that were measured.
        misfits: How far each family's last fit was from meeting its equation, relative to its norm.
        errors: Likewise, the error that sampling left.
        unmet: The families whose last fit had no solution.
        resolution: The relative error that the shots leave at least, or 0.
        is_direct: Whether it solves a linear fit outright.
        is_measured: Whether its fits run circuits.
        adds_states: Whether a sum of a family's states is one of them too.
    """

    def __init__(self, policy: Policy) -> None:
        workspace = self._workspace = policy.workspace
        self._carry_out, self.unmet = policy.carry_out, set[str]()
        self.numbers, self.noises = workspace.samples.scalars, workspace.noises
        self.misfits, self.errors = (dict.fromkeys(workspace.models, 0.0) for _ in range(2))
        self.is_measured = workspace.settings.is_measured
        self.resolution = 0.1 / (workspace.device.shots or np.inf) ** 0.5
        self.is_direct, self.adds_states = policy.engines.is_direct, workspace.is_linear

    def run(self, tasks: Iterable[Task]) -> None:
        """Carry out some tasks."""
        for report in self._carry_out(tasks):
            if report.fit.kind != "evolution":
                self._note(report)

    def copy(self, target: StateId, source: StateId, factor: float = 1.0) -> None:
        """Make one state a multiple of another. Only its scale changes, unless it has a lift."""
        workspace, state = self._workspace, self._workspace.states[source]
        if factor != 1 and workspace.spec(source).remainders:
            scratch = StateId(target.family, stage="sum")
            self.run([mixing(scratch, combine([(factor, State(source))]))])
            state = workspace.states[scratch]
        elif factor != 1:
            state = workspace.state(source, state.model.scaled(state.x, factor))
        workspace.states[target] = state
        if target.is_previous:
            workspace.latest[target.line] = state.x

    def norm(self, name: StateId) -> float:
        """Return a state's own norm."""
        return self._workspace.states[name].norm

    def sample(self, name: StateId) -> np.ndarray:
        """Return enough of a state's own values to judge its shape."""
        return self._workspace.sample(name)

    def _note(self, report: Report) -> None:
        names, fitted = report.fit.unknowns, report.fitted
        norms = list(map(self.norm, names))
        distance = fitted.residual if report.distance is None else report.distance
        for i, name in enumerate(names):
            noise = 0.0 if fitted.noise is None else float(fitted.noise[i])
            self.misfits[name.family] = distance / (max(norms) or 1)
            self.errors[name.family] = noise / (norms[i] or noise or 1)
            if name.family in self._workspace.plan.fields:
                (self.unmet.add if report.is_inconsistent else self.unmet.discard)(name.family)


@dataclass
class Move:
    """What one iteration proposes.

    Attributes:
        distances: How far each field would move.
        noise: The relative length of a move that is noise alone.
        correction: The eigenvalue's change.
        function_norm: The largest norm of an analytic function at the iterate.
        sizes: The norm that each field's move counts against.
    """

    distances: dict[str, float]
    noise: float
    correction: float
    function_norm: float
    sizes: dict[str, float]

    @property
    def step(self) -> float:
        """The largest move, relative to its field."""
        return longest(self.distances, self.sizes)


class Moves:
    """The operations of a search on the fields, each as fits and overlaps."""

    def __init__(self, problem: Relaxation, plan: SteadyPlan, fitter: Fitter) -> None:
        self.problem, self.plan, self.fitter = problem, plan, fitter
        self._normed = plan.dispersion.normed
        # A ground state's other fields follow from those that have the norm.
        self._watched = self._normed or plan.fields

    def set_numbers(self, shift: float, eigenvalue: float) -> None:
        """Give the fits their shift, and the eigenvalue at which they are taken."""
        self.fitter.numbers[SHIFT.name] = self.plan.dispersion.direction * shift
        if self.problem.eigenvalue:
            self.fitter.numbers[self.problem.eigenvalue] = eigenvalue

    def propose(self, floor: float) -> Move | EvolutionError:
        """Train the copy `new`, or return why that failed. No field counts as less than `floor`."""
        fitter, fields, watched = self.fitter, self.plan.fields, self._watched
        try:
            fitter.run(self.plan.advance)
            noise = max(fitter.resolution, *(fitter.errors[u] for u in watched))
            correction = self._correct()
        except (BackendError, BudgetError, CountsNeeded):
            raise
        except EvolutionError as error:
            return error
        norms = {u: max(fitter.norm(previous(u)), fitter.norm(copy_of(u, "new"))) for u in watched}
        if not math.isfinite(sum(fitter.norm(copy_of(u, "new")) for u in fields)):
            return EvolutionError("A term of the equations is not finite.")
        least = max(floor, 1e-7 * max(norms.values())) or 1.0
        sizes = {u: max(norm, least) for u, norm in norms.items()}
        distances, doubts = self.distances("new", "")
        noise = 3 * noise + max(doubts[u] / sizes[u] for u in watched)
        function_norm = max(map(fitter.norm, self.plan.functions), default=0.0)
        return Move(distances, noise, correction, function_norm, sizes)

    def distances(self, first: str, second: str) -> tuple[dict[str, float], dict[str, float]]:
        """Return how far apart two copies of each field are, and what noise may add to that."""
        found, doubts = {}, {}
        for u in self._watched:
            self.fitter.run([distance(_copy(u, first), _copy(u, second))])
            square = max(self.fitter.numbers[DISTANCE.name], 0)
            found[u] = math.sqrt(square)
            doubts[u] = math.sqrt(square + 3 * self.fitter.noises.get(DISTANCE.name, 0)) - found[u]
        return found, doubts

    def copy(self, target: str, source: str) -> None:
        """Copy every field. The label "" stands for the iterate."""
        for u in self.plan.fields:
            self.fitter.copy(_copy(u, target), _copy(u, source))

    def blend(self, target: str, first: str, second: str, fraction: float) -> None:
        """Go a fraction of the way from one copy of the fields to another."""
        for u in self.plan.fields:
            parts = [(1 - fraction, State(_copy(u, first))), (fraction, State(_copy(u, second)))]
            self._mix(_copy(u, target), parts)

    def normalize(self) -> None:
        """Give a ground state's iterate its norm."""
        if not self._normed:
            return
        total = math.hypot(*(self.fitter.norm(previous(u)) for u in self._normed))
        factor = self.problem.norm / math.sqrt(cell_volume(self.problem.grid)) / total
        for u in self.plan.fields if self.plan.is_homogeneous else self._normed:
            self.fitter.copy(previous(u), previous(u), factor)

    def face_up(self) -> None:
        """Give a real linear ground state, whose sign is free, the sign of its guess."""
        u = self._normed[0]
        sums = [self.fitter.sample(name).real.sum() for name in (previous(u), copy_of(u, "guess"))]
        for field in self.plan.fields if sums[0] * sums[1] < 0 else ():
            self.fitter.copy(previous(field), previous(field), -1)

    def seed(self, fraction: float) -> None:
        """Add a little of a lopsided function, so that no symmetry hides the ground state."""
        size = fraction * self.problem.norm / math.sqrt(volume_of(self.problem.grid))
        for u, seed in self.plan.seeds.items():
            self._mix(previous(u), [(1, State(previous(u))), (size, seed)])
        self.normalize()

    def fill_wells(self, eigenvalue: float, symmetric_part: float) -> None:
        """Make the iterate fill the region where the potential is below an eigenvalue.

        It is weighted by a lopsided function, plus a constant `symmetric_part`.
        """
        with warnings.catch_warnings():
            # A start need not be held closely.
            warnings.simplefilter("ignore", ResolutionWarning)
            for k, u in enumerate(self._normed):
                depth = known(allowed_depth(self.plan.dispersion, u, eigenvalue), 0.0)
                tilt = known(symmetric_part + lopsided(self.problem.grid, k), 0.0)
                self._mix(previous(u), [(1, multiply(depth, tilt))])
        self.normalize()

    def smooth(self) -> None:
        """Take one iteration whole, however far it moves."""
        if not isinstance(self.propose(0.0), EvolutionError):
            self.copy("", "new")
            self.normalize()

    def has_nodes(self) -> bool:
        """Whether a real iterate changes sign by more than ripples."""
        values = self.fitter.sample(previous(self._normed[0])).real
        return bool(min(values.max(), -values.min()) > 0.05 * np.abs(values).max())

    def _correct(self) -> float:
        """Solve the small system for the numbers, add their responses, and return the first."""
        plan, numbers = self.plan, self.fitter.numbers
        matrix = np.array([[numbers[s.name] for s in b.slopes] for b in plan.borders], ndmin=2)
        changes = np.zeros(len(plan.borders))
        if plan.borders:
            # An integral must equal its number, where a norm need only stay as it is.
            matrix -= np.diag([b.number.name != self.problem.eigenvalue for b in plan.borders])
            try:
                changes = np.linalg.solve(matrix, [-numbers[b.defect.name] for b in plan.borders])
            except np.linalg.LinAlgError:
                changes += math.nan
            if not np.isfinite(changes).all():
                raise EvolutionError("The equations do not fix the integrals or the eigenvalue.")
        for u in plan.fields:
            responses = [
                (c, State(b.responses[u])) for c, b in zip(changes, plan.borders, strict=True)
            ]
            self._mix(copy_of(u, "new"), [(1, State(current(u))), *responses])
        scale = numbers[SHIFT.name] if plan.is_homogeneous else 1
        return float(changes[0] * scale) if self.problem.eigenvalue else 0.0

    def _mix(self, target: StateId, parts: Iterable[tuple[complex, Node]]) -> None:
        total = combine(parts)
        (weight, first), *more = getattr(total, "terms", None) or [(1, total)]
        if not more and isinstance(first, State):
            self.fitter.copy(target, first.name, float(weight.real))
            return
        scratch = copy_of(target.family, "sum")
        self.fitter.run([mixing(scratch, total)])
        self.fitter.copy(target, scratch)


def mixing(name: StateId, total: Node) -> Fit:
    """Return the fit that makes a state a sum of others."""
    return Fit((name,), (combine([(1, State(name)), (-1, total)]),), "evolution")


def distance(first: StateId, second: StateId) -> Total:
    """Return the task that finds the squared distance between two states."""
    difference = combine([(1, State(first)), (-1, State(second))])
    return Total(DISTANCE, ((difference, difference),))


def longest(distances: Mapping[str, float], sizes: Mapping[str, float]) -> float:
    """Return the largest of some distances, each relative to its field."""
    return max(distances[u] / sizes[u] for u in sizes)


def _copy(field: str, label: str) -> StateId:
    return copy_of(field, label) if label else previous(field)
