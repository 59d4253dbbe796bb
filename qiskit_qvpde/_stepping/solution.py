"""What variational and classical results share: times, values, pictures and export."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._errors import InputError
from .._problem.problem import PDEProblem


class Solution:
    """A problem's fields at a sequence of times.

    Attributes:
        problem: The problem that was solved.
        times: The time of each stored level, the initial one first.
    """

    problem: PDEProblem
    times: np.ndarray

    def values(self, field: str | None = None, step: int | None = None) -> np.ndarray:
        """Return a field on the grid.

        Args:
            field: A field, named intermediate or constraint. It may be left out where only one
                field evolves.
            step: An index into `times`, or `None` for all of them.

        Returns:
            An array shaped (times, *grid), or (*grid) for one step.
        """
        name = self._field(field)
        dtype = complex if name in self.problem._complex else float
        levels = range(len(self.times)) if step is None else [self._level(step)]
        array = np.empty((len(levels), *self.problem.grid.shape), dtype)
        for row, level in zip(array, levels, strict=True):
            values = self.problem.grid._physical(self._values(name, level))
            row[...] = values if dtype is complex else values.real
        return array if step is None else array[0]

    def error(self, reference: Any, field: str | None = None, step: int | None = -1) -> Any:
        """Return the relative error ‖values − reference‖/‖reference‖.

        Args:
            reference: Another result on the same grid that holds the times asked for, text in the
                coordinates, `t` and the constants, or an array shaped like the values.
            field: As in `values`.
            step: An index into `times`, or `None` for an array with the error at every time.
        """
        if step is None:
            is_history = np.ndim(reference) == len(self.problem.grid.shape) + 1
            if is_history and len(reference) != len(self.times):
                raise InputError(
                    f"The reference has {len(reference)} times, not {len(self.times)}."
                )
            levels = range(len(self.times))
            return np.array(
                [self.error(reference[k] if is_history else reference, field, k) for k in levels]
            )
        truth = self._reference(reference, self._field(field), self._level(step))
        distance = np.linalg.norm(self.values(field, step) - truth)
        return float(distance / (np.linalg.norm(truth) or 1))

    def _reference(self, reference: Any, name: str, level: int) -> np.ndarray:
        time, shape = self.times[level], self.problem.grid.shape
        if isinstance(reference, str):
            return self.problem._evaluated(reference, time, "the reference")
        if isinstance(reference, Solution):
            nearest = int(np.argmin(np.abs(reference.times - time)))
            if abs(reference.times[nearest] - time) > 1e-9 * np.ptp(self.problem.t_span):
                raise InputError(
                    f"The reference has no step at t = {time:g}. Solve it with the same "
                    "num_timesteps, or a multiple."
                )
            reference = reference.values(
                name if name in reference.problem.fields else None, nearest
            )
        if np.shape(reference) != shape:
            raise InputError(
                "A reference is a result on the same grid, text, or an array of shape "
                f"{shape}; got {type(reference).__name__} of shape {np.shape(reference)}."
            )
        return np.asarray(reference)

    def _values(self, name: str, level: int) -> np.ndarray:
        raise NotImplementedError

    def _field(self, field: str | None) -> str:
        evolving = list(self.problem.initial)
        if field is None and len(evolving) == 1:
            return evolving[0]
        if field not in self.problem.fields:
            raise InputError(
                f"Name one of the fields {', '.join(self.problem.fields)}; got {field!r}."
            )
        return str(field)

    def _level(self, step: object) -> int:
        count = len(self.times)
        if not isinstance(step, numbers.Integral) or not -count <= int(step) < count:
            raise InputError(f"step is an index from {-count} to {count - 1}; got {step!r}.")
        return int(step) % count
