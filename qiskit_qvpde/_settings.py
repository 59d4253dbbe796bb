"""A run's options, checked once."""

from __future__ import annotations

import copy
import json
import math
import numbers
import os
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from ._compiler.schedule import Schedule, checked_steps, checked_tolerance
from ._compiler.schemes import SCHEMES, Tableau, tableau_of
from ._devices.batch import Limits
from ._devices.circuits import Transpiler
from ._devices.device import Device
from ._devices.mitigation.damping import DampingMitigation, Mitigated
from ._devices.primitives import backend_of, is_ideal
from ._devices.records.record_folder import RecordFolder, replayed_options
from ._devices.registry import checked_shots, device_for, is_offline
from ._errors import InputError, require_kind, whole_number
from ._numerics.simulator.logical import logical_ansatz
from ._optimizers.dispatch import DEFAULT_OPTIMIZER, optimizer_for
from ._optimizers.optimizer import Optimizer
from ._problem.problem import PDEProblem
from ._states.selection import check_ansatz

MAX_ITERATIONS = 200
_PLAIN = (
    *("num_timesteps", "times", "tolerance", "max_iterations", "shots", "total_shots", "seed"),
    *("construction", "allocate_shots", "joint_weight", "fit_tolerance", "function_tolerance"),
)


class _Default(str):
    """A default value that can be told from the same value given by name."""

    __slots__ = ()


# A run with a tolerance replaces it by a scheme of higher order.
DEFAULT_SCHEME = _Default("backward_euler")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `VariationalTimeStepper` and `VariationalSolver`, which document them.

    Attributes:
        is_classical: Whether they are those of `solve_classically`, which trains no ansatz.
    """

    ansatz: QuantumCircuit | Mapping[str, QuantumCircuit] | None = None
    num_timesteps: int | None = 1
    times: Sequence[float] | None = None
    tolerance: float | None = None
    scheme: Tableau = SCHEMES["backward_euler"]
    max_iterations: int = MAX_ITERATIONS
    optimizer: Optimizer = None  # type: ignore[assignment]
    estimator: BaseEstimatorV2 | None = None
    sampler: BaseSamplerV2 | None = None
    backend: BackendV2 | str | None = None
    transpiler: Transpiler | None = None
    shots: int | None = None
    total_shots: int | None = None
    mitigation: DampingMitigation | None = None
    seed: int | None = None
    construction: str | None = None
    allocate_shots: bool = False
    joint_weight: float | None = None
    fit_tolerance: float = 0.02
    function_tolerance: float = 1e-8
    shot_budget: int | None = None
    record: str | os.PathLike[str] | None = None
    journal: str | os.PathLike[str] | None = None
    timeout: float | None = 86_400
    job_limits: Mapping[str, int] | None = None
    executor: Executor | None = None
    progress: bool | None = None
    is_classical: bool = False

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Settings:
        """Pick the options out of a constructor's local variables."""
        return cls(**{name: arguments[name] for name in cls.__annotations__ if name in arguments})

    def __post_init__(self) -> None:
        check_ansatz(self.ansatz)
        self._set("ansatz", logical_ansatz(self.ansatz))
        self._check_steps()
        given = self.optimizer
        self._set("optimizer", DEFAULT_OPTIMIZER if given is None else optimizer_for(given))
        replayed = self._take_up_record()
        devices = self.estimator, self.sampler, self.backend
        self._check_total()
        shots = checked_shots(*devices, self.shots, self.transpiler)
        # An Estimator that was recorded may have taken no shots.
        self._set("shots", None if self.total_shots or replayed.get("shots", 1) is None else shots)
        counts = {"max_iterations": 1, "seed": 0, "shot_budget": 0}
        for name, least in counts.items():
            if least or getattr(self, name) is not None:
                self._set(name, whole_number(name, getattr(self, name), least))
        for name in ("joint_weight", "fit_tolerance", "function_tolerance", "timeout"):
            value = getattr(self, name)
            is_unset = value is None and "tolerance" not in name
            if not is_unset and not (
                isinstance(value, numbers.Real) and 0 < float(value) <= math.inf
            ):
                raise InputError(f"{name} must be a positive number; got {value!r}.")
        if self.construction not in (None, "pointwise", "readout", "folded", "paper"):
            raise InputError(
                "construction must be None, 'pointwise', 'readout', 'folded' or 'paper'; got "
                f"{self.construction!r}."
            )
        if not isinstance(self.allocate_shots, bool):
            raise InputError(f"allocate_shots must be True or False; got {self.allocate_shots!r}.")
        self._check_devices()

    @property
    def is_measured(self) -> bool:
        """Whether overlaps come from circuits."""
        return self.typical_shots is not None or self.estimator is not None or self.is_offline

    @property
    def typical_shots(self) -> int | None:
        """Each circuit's shots or, under `total_shots`, their rough size."""
        return self.total_shots // 100 + 1 if self.total_shots else self.shots

    @property
    def is_offline(self) -> bool:
        """Whether counts come from the record alone."""
        return is_offline(self.backend)

    @property
    def has_ideal_device(self) -> bool:
        """Whether nothing but sampling disturbs the circuits. Counts that are brought may err."""
        if self.is_offline and self.record is not None:
            manifest = RecordFolder(self.record).manifest
            return bool(manifest and manifest["device"]["is_ideal"])
        given = self.estimator or self.sampler or self.backend
        return given is None or is_ideal(given)

    @property
    def polynomial_limits(self) -> tuple[float, int]:
        """How closely a polynomial must follow an analytic function, and its highest degree."""
        if not self.typical_shots:
            return self.function_tolerance, 128
        # It need be no better than the noise.
        return max(self.function_tolerance, 0.1 * self.typical_shots**-0.5), 32

    @property
    def has_raw_noise(self) -> bool:
        """Whether circuits run on what may have gate noise, with no mitigation."""
        return self.mitigation is None and not self.has_ideal_device

    @property
    def shows_progress(self) -> bool:
        """Whether to draw progress bars: by default, in a terminal or a notebook."""
        if self.progress is None:
            return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        return self.progress

    @property
    def stated(self) -> dict[str, Any]:
        """Those that decide a run's numbers, as JSON data. A device is given by its name."""
        names = [name for name, scheme in SCHEMES.items() if scheme == self.scheme]
        facts = {
            "scheme": names[0] if names else vars(self.scheme),
            "optimizer": self.optimizer.identity(),
            **{kind: _name_of(getattr(self, kind)) for kind in ("backend", "sampler", "estimator")},
            "transpiler": self.transpiler is not None,
            "mitigation": self.mitigation and vars(self.mitigation),
        }
        return json.loads(
            json.dumps(facts | {name: getattr(self, name) for name in _PLAIN}, default=float)
        )

    def schedule(self, problem: PDEProblem) -> Schedule:
        """Return the steps of a run, which land on the problem's events."""
        return Schedule.of(problem, self.num_timesteps, self.times)

    def device(self) -> Device:
        """Return a fresh device, mitigation included. An exact run asks nothing of its own."""
        device = device_for(
            estimator=self.estimator,
            sampler=self.sampler,
            backend=self.backend,
            shots=self.typical_shots,
            record=self.record,
            seed=self.seed,
            transpiler=self.transpiler,
            executor=self.executor,
            timeout=self.timeout,
            job_limits=self.job_limits,
            shot_budget=self.total_shots or self.shot_budget,
            progress=self.shows_progress,
        )
        return device if self.mitigation is None else Mitigated(device, self.mitigation, {})

    def begun_in(self, construction: str | None) -> Settings:
        """Return them for a run that began in a construction, unless they name their own."""
        settings = copy.copy(self)
        settings._set("construction", self.construction or construction)
        return settings

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _take_up_record(self) -> dict[str, Any]:
        """Check `record`, and set and return the options that an offline run takes from it."""
        if self.record is None and self.is_offline:
            raise InputError(
                "backend='offline' writes its circuits to a record and reads their counts from "
                "it. Add record=, with a folder."
            )
        if self.record is None:
            return {}
        if not isinstance(self.record, str | os.PathLike) or self.record == "":
            raise InputError(f"record must be a folder's path; got {self.record!r:.80}.")
        options = replayed_options(self.record, vars(self)) if self.is_offline else {}
        for name, value in options.items():
            self._set(name, value)
        return options

    def _check_steps(self) -> None:
        self._set("tolerance", checked_tolerance(self.tolerance))
        named = None if isinstance(self.scheme, _Default) else self.scheme
        self._set("scheme", tableau_of(named, self.tolerance))
        count, times = checked_steps(self.num_timesteps, self.times, self.tolerance)
        self._set("num_timesteps", count)
        self._set("times", times)

    def _check_total(self) -> None:
        if self.total_shots is None:
            return
        self._set("total_shots", total := whole_number("total_shots", self.total_shots, 1))
        if total >= 2**62:
            raise InputError(
                f"total_shots must be below 2⁶²; got {total:.3g}. Leave it out for an exact run."
            )
        if self.shots is not None:
            raise InputError(
                "Pass shots= or total_shots=, not both: the first is for each circuit, and the "
                "second is shared among all the circuits of a run."
            )
        if self.shot_budget is not None:
            raise InputError("A run never exceeds total_shots, so leave shot_budget out.")

    def _check_devices(self) -> None:
        require_kind("mitigation", self.mitigation, DampingMitigation, "DampingMitigation()")
        Limits.stated(self.job_limits)
        require_kind("executor", self.executor, Executor, "a Dask client's get_executor()")
        if self.estimator is None and self.sampler is None and self.backend is None:
            for name in ("transpiler", "executor", "job_limits"):
                if getattr(self, name) is not None:
                    raise InputError(
                        f"{name} acts on circuits, and none run here. Add backend= or estimator=."
                    )
        if self.construction in ("readout", "pointwise") and self.estimator is not None:
            raise InputError(
                f"construction={self.construction!r} needs the counts of every outcome, and an "
                "Estimator gives only means. Pass sampler= or backend=, or leave it unset."
            )
        if self.record is not None and not self.is_measured:
            raise InputError("An exact run has no circuits to record. Add backend= or shots=.")
        if self.mitigation is not None and not self.is_measured:
            raise InputError("An exact run has no noise to mitigate. Add backend= or estimator=.")
        if self.shot_budget is not None and self.shots is None:
            raise InputError("shot_budget limits shots, and this run counts none. Add shots=.")


def _name_of(device: Any) -> str | None:
    if device is None or isinstance(device, str):
        return device
    if isinstance(device, BackendV2):
        return device.name
    backend = backend_of(device)
    return type(device).__name__ + (f" on {backend.name}" if backend else "")
