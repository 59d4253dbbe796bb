"""The search for a steady state: where each iteration starts, and when to stop.

Newton's method comes first, since it finds unstable solutions too, so that the guess chooses. If it
stalls, the fields relax in a fictitious time whose steps lengthen as they settle. A ground state
always relaxes. That can still end in an excited state, if the start all but misses a lower one, so
an exact search then starts again from the potential's wells and keeps the lower of the two.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._compiler.identity import previous
from .._compiler.newton_step import SteadyPlan
from .._errors import EvolutionError, InputError
from .._problem.polynomial import FAR
from .._problem.problem import statement_of
from .._settings import MAX_ITERATIONS
from . import search_rules as rules
from .moves import Move, Moves, longest
from .wells import lower_bound

# What earlier releases' checkpoints call some of `Progress`'s attributes.
_RENAMED = {"damping": "step_length", "swell": "function_norm", "drowned": "noise_dominated_steps"}


@dataclass
class Progress:
    """All that a search remembers beside its states, as plain data.

    Attributes:
        stage: `newton`, `relax`, `average`, or in the end `done` or `failed`.
        count: The iterations so far, and `staged` those of this stage.
        step_length: The fraction of a Newton step that is taken.
        distances: The last accepted move, with the `sizes` that it counted against.
        rate: The last move's length times the shift, which follows the residual.
        shortest: The shortest move since the shift last fell, and `stale` the iterations since.
        noise_dominated_steps: The iterations whose move was large, yet within its noise.
        least_shift: The shift below which a sampled fit has proved too noisy.
        has_folded: Whether Newton's method ended at a singular derivative.
        best: The least distance from a solution that an iterate has shown.
        remaining: The estimated relative distance of the iterate from the solution.
        samples: The eigenvalue and the step of each averaged iteration.
        failure: Why the search failed: `guess`, `growth`, `noise`, `stall` or `limit`.
        cause: The last error that an iteration met.
        doubt: Why a ground state may be an excited one: `unsettled` or `nodes`.
    """

    stage: str
    shift: float = 0.0
    eigenvalue: float = 0.0
    count: int = 0
    staged: int = 0
    step_length: float = 1.0
    distances: dict[str, float] = field(default_factory=dict)
    sizes: dict[str, float] = field(default_factory=dict)
    floor: float = 0.0
    function_norm: float = 0.0
    rate: float = 0.0
    first_shift: float = 0.0
    first_size: float = 0.0
    retries: int = 0
    shortest: float = math.inf
    stale: int = 0
    noise_dominated_steps: int = 0
    least_shift: float = 0.0
    has_folded: bool = False
    best: float = math.inf
    best_count: int = 0
    best_eigenvalue: float = 0.0
    remaining: float = 1.0
    samples: list[list[float]] = field(default_factory=list)
    eigenvalue_error: float = 0.0
    scatter: float = 0.0
    failure: str = ""
    cause: str = ""
    doubt: str = ""

    @classmethod
    def resumed(cls, memory: Mapping[str, Any]) -> Progress:
        """Take up what any release stored."""
        stored = {_RENAMED.get(name, name): value for name, value in memory.items()}
        stored.pop("is_cautious", None)
        return cls(**stored)


def most_iterations(plan: SteadyPlan, limit: int) -> int:
    """Return the most iterations of a measured search. A linear fit is only resumed a few times."""
    return (
        min(limit, rules.MOST_RESUMED_FITS) if plan.is_linear and not plan.is_degenerate else limit
    )


class Search:
    """Advances `progress` one iteration at a time. The iterate is `previous(field)`."""

    def __init__(self, moves: Moves, bound: float | None = None) -> None:
        """A second search for a ground state is given a `bound` below its eigenvalue."""
        self._bound = bound
        self._moves, self._fitter, self._plan = moves, moves.fitter, moves.plan
        self._has_eigenvalue = bool(moves.problem.eigenvalue)
        self.progress = Progress("newton")

    @property
    def is_over(self) -> bool:
        """Whether it has converged or failed."""
        return self.progress.stage in ("done", "failed")

    def start(self, with_seeds: bool = True) -> None:
        """Begin from the guess, which the fitter holds as the iterate."""
        moves, plan, progress = self._moves, self._plan, self.progress
        if self._has_eigenvalue:
            if not any(self._fitter.norm(previous(u)) for u in plan.dispersion.normed):
                raise InputError(
                    "The guess for a ground state is zero, or has no part that the ansatz holds, "
                    "so it cannot be normalized. Pass another, or none."
                )
            moves.normalize()
            may_be_excited = not self._is_nodeless() or moves.has_nodes()
            guesses = moves.problem.guesses.values()
            if with_seeds and (may_be_excited or not (guesses or plan.is_homogeneous)):
                is_state = any(start.state for start in guesses)
                moves.seed(rules.SEED_OF_STATE if is_state else rules.SEED_OF_FORMULA)
        progress.floor = rules.NEGLIGIBLE * max(self._fitter.norm(previous(u)) for u in plan.fields)
        moves.copy("guess", "")
        moves.copy("best", "")
        if self._has_eigenvalue or plan.is_degenerate:
            self._begin_relaxing()
        moves.set_numbers(progress.shift, progress.eigenvalue)

    def iterate(self) -> None:
        """Take one iteration."""
        progress = self.progress
        self._moves.set_numbers(progress.shift, progress.eigenvalue)
        move = self._moves.propose(progress.floor)
        progress.count, progress.staged = progress.count + 1, progress.staged + 1
        if isinstance(move, EvolutionError):
            progress.cause = str(move)
        has_failed = (
            isinstance(move, EvolutionError)
            or 0 < rules.OVERSHOT_GROWTH * progress.function_norm < move.function_norm
        )
        usable = None if has_failed or isinstance(move, EvolutionError) else move
        if progress.stage == "newton":
            self._newton(usable)
        elif progress.stage == "relax":
            self._relax(usable)
        else:
            self._average(usable)
        if progress.noise_dominated_steps > rules.MOST_NOISE_DOMINATED and not self.is_over:
            self.give_up("noise")

    def finish(self, limit: int = MAX_ITERATIONS) -> None:
        """Iterate to the end."""
        while not self.is_over and self.progress.count < limit:
            self.iterate()
        if not self.is_over:
            self.give_up("limit")

    def give_up(self, why: str) -> None:
        """Fail, and make the best state so far the iterate."""
        progress = self.progress
        progress.stage, progress.failure = "failed", why
        if why == "limit" and progress.best_count == progress.count:
            return
        progress.eigenvalue, progress.remaining = progress.best_eigenvalue, min(progress.best, 1)
        self._moves.copy("", "best")

    def _newton(self, move: Move | None) -> None:
        progress, moves, fitter = self.progress, self._moves, self._fitter
        if progress.staged > rules.MOST_NEWTON_ITERATIONS or (
            move is None and not progress.distances
        ):
            return self._begin_relaxing()
        if move is None:
            return self._back_off(rules.DEEPEST_CUT)
        self._note_best(move.step)
        ratio = self._ratio(move)
        is_small = move.step <= max(rules.STALLED_STEP[not fitter.is_direct], move.noise)
        if progress.distances and not (self._plan.is_linear or is_small):
            # Were the equations linear, this iteration would aim where the last one did.
            missed = (
                move.distances if progress.step_length == 1 else moves.distances("new", "aim")[0]
            )
            bend = longest(missed, move.sizes) / (longest(progress.distances, move.sizes) or 1)
            factor = rules.TARGET_NONLINEARITY / (bend or 1)
            if bend > 1 and not (move.noise and move.step < rules.STALLED_STEP_IN_NOISE):
                return self._back_off(max(factor, rules.DEEPEST_CUT))
            progress.step_length = min(
                1, progress.step_length * min(max(factor, 1), rules.FASTEST_REGROWTH)
            )
        self._accept(move)
        moves.copy("aim", "new")
        progress.remaining = move.step * min(ratio, 1)
        misfit = max(fitter.misfits[u] for u in self._plan.fields)
        is_met = fitter.is_direct or (
            move.noise > 0 and misfit <= rules.MET_WITHIN_NOISE * move.noise
        )
        if self._plan.is_linear and (
            is_met or (move.noise and progress.count >= rules.MOST_RESUMED_FITS)
        ):
            progress.remaining = 0.0
        if progress.remaining <= self._limit(rules.CONVERGED_STEP) or self._has_stalled(move):
            return self._begin_relaxing() if fitter.unmet else self._settle(move)
        if is_small:
            progress.step_length = 1.0
        moves.blend("", "base", "aim", progress.step_length)

    def _back_off(self, factor: float) -> None:
        self.progress.step_length *= factor
        is_late = self.progress.staged >= rules.EARLY_ITERATIONS
        if self.progress.step_length < (
            rules.FOLD_STEP_LENGTH if is_late else rules.LEAST_STEP_LENGTH
        ):
            self.progress.has_folded = is_late
            return self._begin_relaxing()
        self._moves.blend("", "base", "aim", self.progress.step_length)

    def _begin_relaxing(self) -> None:
        progress, dispersion = self.progress, self._plan.dispersion
        progress.stage, progress.staged, progress.shift = "relax", 0, 1.0
        progress.distances, progress.function_norm, progress.rate = {}, 0.0, 0.0
        progress.shortest, progress.stale = math.inf, 0
        if self._has_eigenvalue:
            bound = dispersion.bound() if self._bound is None else self._bound
            progress.shift = max(
                map(dispersion.rate, dispersion.normed)
            ) + rules.BOUND_MARGIN * abs(bound)
            progress.eigenvalue = progress.best_eigenvalue = dispersion.direction * bound
        progress.first_shift = progress.shift
        self._moves.copy("", "guess")
        self._moves.copy("base", "guess")

    def _relax(self, move: Move | None) -> None:
        progress, plan, moves = self.progress, self._plan, self._moves
        if move is None:
            moves.copy("", "base")
            return self._retry()
        # The eigenvalue's estimate has moved, while the number that was subtracted has not.
        shift = progress.shift + plan.dispersion.direction * move.correction
        is_above = shift <= 0 and plan.is_homogeneous and not move.noise
        shift = shift if shift > 0 else progress.shift
        length = max(move.distances.values())
        growth = shift * length / progress.rate if progress.rate else 1.0
        is_wild = (
            self._has_eigenvalue and move.step > rules.WILD_STEP
        ) or growth > rules.WILD_GROWTH
        if is_above or (
            is_wild
            and progress.retries < rules.MOST_RETRIES
            and move.step > rules.SHORT_STEP + move.noise
        ):
            return self._retry()
        misfit = max(self._fitter.misfits[u] for u in plan.fields) * (move.noise > 0)
        is_hard = move.noise > rules.STALLED_STEP_IN_NOISE or misfit > max(move.step, move.noise)
        if is_hard and progress.distances and progress.shift < progress.first_shift / 2:
            # A smaller shift makes a sampled fit harder and noisier.
            progress.shift = progress.least_shift = 2 * progress.shift
            return None
        ratio, is_quiet = self._ratio(move), move.step <= move.noise
        progress.eigenvalue += move.correction
        progress.remaining = move.step * min(
            ratio / (1 - ratio) if ratio < 1 else math.inf, rules.LONGEST_TAIL
        )
        self._note_best(move.step * (1 + shift / progress.first_shift))
        self._accept(move)
        progress.rate, progress.retries = shift * length, 0
        progress.first_size = progress.first_size or max(move.sizes.values())
        progress.first_shift = max(progress.first_shift, shift * (progress.staged == 1))
        factor = self._shrinking(move, ratio, 1.0 if is_quiet else growth, shift)
        progress.shift = shift * factor
        if factor < 1:
            progress.shortest, progress.stale = math.inf, 0
        is_done = move.step <= self._limit(rules.CONVERGED_STEP) and not move.noise
        # Under a large shift every move is short, however far the solution is.
        is_short = self._has_eigenvalue or shift <= rules.SETTLED_SHIFT * progress.first_shift
        has_grown = max(move.sizes.values()) > rules.RUNAWAY_SIZE * progress.first_size
        has_stalled = factor >= 1 and self._has_stalled(move) and is_short
        # Beside a field that drifts away, its own steps look ever shorter.
        if is_done or (
            has_stalled and (move.noise or move.step < rules.NEGLIGIBLE or not has_grown)
        ):
            return self._settle(move)
        moves.copy("", "new")
        moves.normalize()
        if self._has_run_away():
            self.give_up("growth")
        elif (
            progress.stale > rules.MOST_STALE
            and shift <= rules.NEAR_LEAST_SHIFT * self._least_shift(move)
        ):
            self.give_up("growth" if has_grown else "stall")

    def _shrinking(self, move: Move, ratio: float, growth: float, shift: float) -> float:
        """Return what the shift is multiplied by. It falls as long as that is safe and helps."""
        progress = self.progress
        if growth > rules.GROWTH_THAT_HOLDS and move.step > rules.NEGLIGIBLE:
            return min(max(growth / rules.GROWTH_THAT_RAISES, 1) ** 2, rules.FASTEST_RISE)
        if ratio < rules.FAST_CONVERGENCE or shift <= rules.NEAR_LEAST_SHIFT * self._least_shift(
            move
        ):
            return 1.0
        # Past a fold, long steps would only wander round the place where a solution used to be.
        is_long = shift < rules.FOLD_SHIFT * progress.first_shift
        if (
            progress.has_folded
            and is_long
            and ratio > rules.FOLD_RATIO
            and move.step > rules.FOLD_STEP
        ):
            return 1.0
        factor = max(1 / rules.FASTEST_FALL, rules.FASTEST_FALL * (move.step - move.noise))
        return min(factor, rules.SLOWEST_FALL if move.step < rules.SLOWEST_FALL else 1.0)

    def _least_shift(self, move: Move) -> float:
        """Return the shift below which rounding or noise would lose more than is gained."""
        progress, dispersion = self.progress, self._plan.dispersion
        if not move.noise:
            # A narrow well makes the first shift far larger than the eigenvalue and its gap.
            return rules.LEAST_SHIFT * (
                self._scale() if self._has_eigenvalue else progress.first_shift
            )
        if not self._has_eigenvalue:
            return max(progress.least_shift, rules.LEAST_SAMPLED_SHIFT * progress.first_shift)
        blur = rules.SHIFT_OVER_SCATTER * abs(move.correction) * (move.step <= move.noise)
        return max(
            progress.least_shift,
            rules.LEAST_KINETIC_SHIFT * dispersion.rate(dispersion.normed[0]),
            blur,
        )

    def _retry(self) -> None:
        progress = self.progress
        progress.shift, progress.retries = rules.FASTEST_RISE * progress.shift, progress.retries + 1
        if not progress.distances and progress.staged > 2 and progress.cause:
            self.give_up("guess")
        elif self._has_run_away():
            self.give_up("growth")

    def _has_run_away(self) -> bool:
        progress = self.progress
        return progress.shift > rules.RUNAWAY_SHIFT[progress.has_folded] * progress.first_shift

    def _settle(self, move: Move) -> None:
        """Take the last move, and then stop, or average if that helps."""
        progress, moves = self.progress, self._moves
        moves.copy("", "new")
        moves.normalize()
        if self._plan.is_homogeneous and self._is_nodeless():
            moves.face_up()
        helps = self._has_eigenvalue or (self._fitter.adds_states and not self._plan.is_linear)
        progress.stage = "average" if move.noise and helps else "done"
        if move.noise and not self._plan.is_linear:
            progress.remaining, progress.scatter = 0.0, move.step / math.sqrt(2)
        if self._has_eigenvalue and self._bound is None and not self._fitter.is_measured:
            self._restart_from_wells()

    def _restart_from_wells(self) -> None:
        """Search again from where any lower state must live, and keep the lower of the two."""
        progress, moves, dispersion = self.progress, self._moves, self._plan.dispersion
        moves.copy("aim", "")
        moves.fill_wells(progress.eigenvalue, rules.SYMMETRIC_PART * self._is_nodeless())
        second = Search(moves, lower_bound(dispersion, moves.problem.grid))
        second.start(with_seeds=False)
        # A start as narrow as a well has so much kinetic energy that it would pass for a collapse.
        moves.smooth()
        second.finish()
        found = second.progress
        drop = dispersion.direction * (progress.eigenvalue - found.eigenvalue)
        blur = max(
            rules.CONVERGED_STEP[not self._fitter.is_direct], progress.remaining, found.remaining
        )
        is_lower = drop > blur * self._scale()
        if is_lower and found.stage == "done":
            vars(progress).update(vars(found), count=progress.count)
        else:
            # A state that attracts itself may collapse from a narrow start, and still be stable.
            progress.doubt = "unsettled" * (is_lower and found.failure != "growth")
            # The error estimate reads the states of the last iteration.
            moves.copy("", "aim")
            moves.set_numbers(progress.shift, progress.eigenvalue)
            moves.propose(progress.floor)
        is_local = self._plan.is_homogeneous and not self._plan.fields[1:]
        if is_local and self._is_nodeless() and moves.has_nodes():
            progress.doubt = "nodes"

    def _scale(self) -> float:
        """Return the size against which a change of the eigenvalue counts."""
        dispersion = self._plan.dispersion
        return abs(self.progress.eigenvalue) + max(map(dispersion.rate, dispersion.normed))

    def _average(self, move: Move | None) -> None:
        """Keep iterating within the noise, and take the mean."""
        progress, moves = self.progress, self._moves
        if move is None or move.step > 2 * rules.STALLED_STEP_IN_NOISE:
            return self.give_up("noise")
        progress.samples.append([progress.eigenvalue + move.correction, move.step])
        values, steps = map(list, zip(*progress.samples, strict=True))
        progress.eigenvalue, count = statistics.fmean(values), len(values)
        if self._fitter.adds_states:
            moves.blend("aim", "aim" if count > 1 else "new", "new", 1 / count)
        moves.copy("", "new")
        if count == rules.AVERAGED[self._has_eigenvalue]:
            progress.eigenvalue_error = statistics.stdev(values) / math.sqrt(count)
            halves = values[: count // 2], values[count // 2 :]
            drift = abs(statistics.fmean(halves[0]) - statistics.fmean(halves[1]))
            if drift > rules.DRIFT_SIGMAS * math.hypot(*map(statistics.stdev, halves)) / math.sqrt(
                count / 2
            ):
                progress.samples = []
            else:
                progress.stage, progress.scatter = "done", math.hypot(*steps) / math.sqrt(2 * count)
                if self._fitter.adds_states:
                    progress.scatter /= math.sqrt(count / (2 if progress.shift else 1))
                    moves.copy("", "aim")
        moves.normalize()

    def _ratio(self, move: Move) -> float:
        """Return a move's length over the last one's."""
        last = self.progress.distances and longest(self.progress.distances, move.sizes)
        return move.step / last if last else 1.0

    def _accept(self, move: Move) -> None:
        progress = self.progress
        progress.distances, progress.sizes, progress.function_norm = (
            move.distances,
            move.sizes,
            move.function_norm,
        )
        self._moves.copy("base", "")

    def _limit(self, limits: tuple[float, float]) -> float:
        """Return a relative step that counts as short, and shorter for a field far from zero."""
        kind, fraction = not self._fitter.is_direct, 1.0
        if self._fitter.is_measured or self._has_eigenvalue or self._plan.is_linear:
            return limits[kind]
        for values in (self._fitter.sample(previous(u)) for u in self._plan.fields):
            if size := abs(values).max():
                fraction = min(fraction, FAR * abs(values - values.mean()).max() / size)
        return limits[kind] * max(fraction, rules.LEAST_VARIATION[kind])

    def _has_stalled(self, move: Move) -> bool:
        """Whether the moves are down to what noise, rounding or the ansatz allows."""
        progress, length = self.progress, max(move.distances.values())
        progress.stale = 0 if length < rules.PROGRESS * progress.shortest else progress.stale + 1
        progress.shortest = min(progress.shortest, length)
        limit = rules.STALLED_STEP_IN_NOISE if move.noise else self._limit(rules.STALLED_STEP)
        is_quiet = move.step <= move.noise
        progress.noise_dominated_steps += is_quiet and move.step > limit
        if not move.noise and progress.stale >= rules.LONG_STALL:
            limit = rules.STALLED_STEP[not self._fitter.is_direct]
        return move.step <= limit and (is_quiet or progress.stale >= 2)

    def _note_best(self, distance: float) -> None:
        progress = self.progress
        if distance < progress.best:
            progress.best, progress.best_count = distance, progress.count
            progress.best_eigenvalue = progress.eigenvalue
            self._moves.copy("best", "")

    def _is_nodeless(self) -> bool:
        """Whether the ground state is the one state of a single sign."""
        (u, *others), dispersion = self._plan.dispersion.normed, self._plan.dispersion
        is_complex = u in statement_of(self._moves.problem).complex_fields
        return not others and not is_complex and dispersion.order(u) == 2
