"""What a run has found so far, from which its results are built."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import cast

import numpy as np

from .._ansatz.models import embedded
from .._ansatz.representation import Representation
from .._engines.workspace import Workspace
from .accuracy import Accuracy
from .provenance import provenance_of
from .result import PDEResult, SteadyResult, Usage
from .storage import Record, library_versions

_Table = dict[str, np.ndarray]


class RunLog:
    """Grows by a level at each time step. A steady solve keeps one level, and replaces it.

    Attributes:
        times: The time of each completed level.
        parameters: Those of each field and named intermediate, a row a level.
        residuals: Each family's relative residual, for each step or iteration that has begun.
        standard_errors: Likewise, the relative error that sampling left.
        evaluations: The evaluations of a cost or its derivatives.
        eigenvalue: A ground state's eigenvalue and its standard error.
        accuracy: Gives the error estimate at some levels. A check supplies it.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, plan = workspace, workspace.plan
        self.times: list[float] = []
        self.parameters = {name: list[np.ndarray]() for name in (*plan.fields, *plan.named)}
        self.residuals = {family: list[float]() for family in workspace.models}
        self.standard_errors = {family: list[float]() for family in workspace.models}
        self.evaluations, self.eigenvalue = 0, cast(list[float] | None, None)
        self.accuracy: Callable[[slice], Accuracy | None] = lambda levels: None

    @property
    def is_classical(self) -> bool:
        """Whether the levels are values on the grid, and not parameters."""
        return self._workspace.settings.is_classical

    def add_row(self) -> None:
        """Begin a step's residuals and standard errors, at zero."""
        for rows in (*self.residuals.values(), *self.standard_errors.values()):
            rows.append(0.0)

    def add_level(self, replaces: bool = False) -> None:
        """Note the workspace's time and fields, after the earlier levels or in their place."""
        if replaces:
            self.times, self.parameters = [], {name: [] for name in self.parameters}
        self.times.append(self._workspace.samples.start)
        for name, x in self._workspace.level().items():
            self.parameters[name].append(x)

    def resize(self, models: Mapping[str, Representation]) -> None:
        """Hold the levels so far in larger models, so that a result has one ansatz a field."""
        for name, rows in self.parameters.items():
            rows[:] = [embedded(x, self._workspace.models[name], models[name]) for x in rows]

    def restore(self, record: Record) -> None:
        """Take up a checkpoint's levels. A family that it lacks counts as exact."""
        self.times, self.eigenvalue = record.times.tolist(), record.eigenvalue
        self.parameters = {name: list(rows) for name, rows in record.parameters.items()}
        self.residuals, self.standard_errors = (
            {name: list(table.get(name, 0 * record.times)) for name in self._workspace.models}
            for table in (record.residuals, record.standard_errors)
        )
        spent = self._workspace.device.spent
        self.evaluations, spent.circuits, spent.shots = asdict(Usage(**record.usage)).values()

    def evolution(self, first: int = 0) -> PDEResult:
        """Return the completed time levels from `first` on."""
        workspace, levels = self._workspace, slice(first, len(self.times))
        return PDEResult(
            workspace.problem,
            np.array(self.times[levels]),
            workspace.models,
            *self._tables(levels),
            self._usage(),
            shares_walls=workspace.shares_walls,
            accuracy=partial(self.accuracy, levels),
            provenance=provenance_of(workspace),
        )

    def steady_state(self) -> SteadyResult:
        """Return the last completed iterate."""
        workspace = self._workspace
        return SteadyResult(
            Record(
                workspace.problem,
                np.array(self.times),
                workspace.models,
                *self._tables(slice(None)),
                asdict(self._usage()),
                library_versions(),
                eigenvalue=self.eigenvalue,
                accuracy=self.accuracy(slice(len(self.times))),
                provenance=provenance_of(workspace),
            )
        )

    def levels(self) -> list[dict[str, np.ndarray]]:
        """Return each level's parameters, which in a classical run are its values."""
        rows = zip(*self.parameters.values(), strict=True)
        return [dict(zip(self.parameters, row, strict=True)) for row in rows]

    def _tables(self, levels: slice) -> tuple[_Table, _Table, _Table]:
        parameters, residuals, errors = (
            {name: np.array(rows[levels]) for name, rows in table.items()}
            for table in (self.parameters, self.residuals, self.standard_errors)
        )
        return parameters, residuals, errors

    def _usage(self) -> Usage:
        spent = self._workspace.device.spent
        return Usage(self.evaluations, spent.circuits, spent.shots)
