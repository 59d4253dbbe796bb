"""Any of nevergrad's optimizers, run as the paper runs them."""

from __future__ import annotations

import difflib
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .global_state import borrowed_globals
from .objective import Objective, check_search, natural_units, search_scales

# The standard deviation of the first samples, as a fraction of the radius.
_SPREAD = 1 / 3
_ONE_SHOT_BATCH = 256
_CHATTY = r"(nevergrad|cma|sklearn|scipy\.optimize|scipy\._lib\.pyprima)\b"


@dataclass(frozen=True)
class Nevergrad:
    """A gradient-free optimizer from nevergrad, with the paper's recipe for a time step.

    Each fit starts from the previous step's parameters, improves each scale with a line search of
    three evaluations, and then searches a small box around that point.

    Attributes:
        name: A key of `nevergrad.optimizers.registry`, such as "DE", "PSO", "CMA" or "NGOpt".
        budget: The most cost evaluations that one fit may use.
        radius: The box's half-width: in radians for an angle, and as a fraction of itself for a
            scale. `None` removes the bounds.
    """

    name: str = "DE"
    _: KW_ONLY
    budget: int = 5000
    radius: float | None = 0.1

    def __post_init__(self) -> None:
        check_search(self, self.budget, self.radius)
        if not isinstance(self.name, str):
            raise InputError(f"Nevergrad's name must be text, such as 'DE'; got {self.name!r}.")
        names = _nevergrad().optimizers.registry
        if self.name not in names:
            spellings = {name.lower(): name for name in sorted(names)}
            close = difflib.get_close_matches(self.name.lower(), spellings)
            hint = " or ".join(repr(spellings[name]) for name in close)
            raise InputError(
                f"An optimizer's name must be one of nevergrad's; got {self.name!r}. "
                + (f"Did you mean {hint}?" if close else "Try 'DE', 'PSO', 'CMA' or 'NGOpt'.")
            )

    def _search(
        self, objective: Objective, scales: Sequence[int], limit: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Spend evaluations until `limit` are used, and return the recommended point."""
        search_scales(objective, scales, limit)
        start = objective.best_x
        if objective.evaluations >= limit:
            return start
        widths = natural_units(start, scales) * (self.radius or 1.0)

        def place(offsets: np.ndarray) -> np.ndarray:
            # A sine bounds the search without the flat regions that clipping would give.
            offsets = _SPREAD * offsets
            return start + widths * (offsets if self.radius is None else np.sin(offsets))

        # nevergrad ranks points by their cost plus a margin near 70, which rounds tiny costs away.
        at_start = objective.best_value
        unit = abs(at_start) if 0 < abs(at_start) < np.inf else 1.0
        ng = _nevergrad()
        with borrowed_globals(rng), _metamodel_repaired(), _threads_stopped():
            warnings.simplefilter("ignore", ng.errors.NevergradWarning)
            # A metamodel without a minimum overflows, thousands of times, before it is discarded.
            warnings.filterwarnings("ignore", module=_CHATTY)
            space = ng.p.Array(init=np.zeros(len(start)))
            with self._blamed():
                search = ng.optimizers.registry[self.name](space, limit - objective.evaluations)
                size = _population(search) if objective.batched else 1
            is_first = True
            while (left := limit - objective.evaluations) > 0:
                with self._blamed():
                    candidates = [search.ask() for _ in range(min(size, left))]
                values = objective.many(place(np.array([each.value for each in candidates])))
                for candidate, value in zip(candidates, values.tolist(), strict=True):
                    search.tell(candidate, value / unit)
                # Population methods never try the start, so they are told of it. The others must
                # not be: nevergrad prefers a point that it has seen twice to any better one.
                if is_first and all(each.value.any() for each in candidates):
                    with suppress(ng.errors.TellNotAskedNotSupportedError):
                        search.tell(space.spawn_child(), at_start / unit)
                is_first = False
            return place(search.recommend().value)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Report a package that nevergrad imports only once the optimizer runs."""
        try:
            yield
        except (ImportError, RuntimeError) as error:
            cause = error if isinstance(error, ImportError) else error.__cause__
            if not isinstance(cause, ImportError):
                raise
            raise InputError(
                f"nevergrad's {self.name!r} needs a package that is missing ({cause}). "
                "Install it, or choose another optimizer."
            ) from error


def _nevergrad() -> Any:
    with borrowed_globals(np.random.default_rng(0)):
        import nevergrad
    return nevergrad


def _population(search: Any) -> int:
    """Return how many points an optimizer can propose before it needs their costs."""
    # NGOpt and its relatives hand the work to an optimizer of their choice.
    while hasattr(search, "optim"):
        search = search.optim
    if search.no_parallelization:
        return 1
    if search.one_shot:
        return _ONE_SHOT_BATCH
    return int(getattr(search, "llambda", None) or getattr(search, "_popsize", None) or 1)


@contextmanager
def _metamodel_repaired() -> Iterator[None]:
    """Let nevergrad's metamodel call `float` on a one-element array, which NumPy 2.4 refuses."""
    from nevergrad.optimization import metamodel

    names = vars(metamodel)
    outermost = "float" not in names
    try:
        names.setdefault("float", lambda value: float(np.asarray(value).item()))
        yield
    finally:
        if outermost:
            names.pop("float", None)


@contextmanager
def _threads_stopped() -> Iterator[None]:
    """End the threads in which nevergrad runs SciPy's methods.

    It leaves that to garbage collection, so a traceback that still refers to the optimizer would
    keep the process from exiting.
    """
    from nevergrad.optimization.recaster import _MessagingThread

    before = set(threading.enumerate())
    try:
        yield
    finally:
        started = [
            thread
            for thread in threading.enumerate()
            if isinstance(thread, _MessagingThread) and thread not in before
        ]
        for thread in started:
            thread.stop()
        for thread in started:
            if thread.is_alive():
                thread.join(timeout=10)
