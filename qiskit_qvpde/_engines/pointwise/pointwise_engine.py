"""The engine that measures fits and numbers by the pointwise construction."""

from __future__ import annotations

import numpy as np

from ..._compiler.nodes import Product, Sum, conjugate
from ..._compiler.plan import Fit, Total
from ..._devices.device import Measurement
from ..optimizing import MeasuringEngine
from ..posed import Part
from .experiment import NOISE_DRAWS, Estimates, Experiment
from .pointwise_fit import PointwiseFit


class PointwiseEngine(MeasuringEngine):
    """Runs one circuit of n + 1 qubits for each term, whose counts serve every mode."""

    def posed(self, fit: Fit) -> PointwiseFit:
        """Put a fit on the device."""
        workspace = self._workspace
        samples, states, device = workspace.samples, workspace.states, workspace.device
        return PointwiseFit(fit, samples, states, device, self._shares_shots)

    def number_parts(self, task: Total) -> list[Part]:
        """Return the circuits of a sum of overlaps."""
        names = sorted(name for tree in task.trees for name in tree.states)
        return [Part(names[0], slice(None), test) for test in self._experiment(task).tests]

    def _measure(self, task: Total) -> Measurement:
        experiment, mesh = self._experiment(task), self._workspace.samples.mesh

        def totals(products: list[np.ndarray]) -> np.ndarray:
            counted = mesh.counted(experiment.values(products)[0])
            return counted.sum(axis=tuple(range(-len(mesh.shape), 0))).real

        def spread(found: Estimates, only: int | None = None) -> float:
            errors = totals(found.perturbed(only)) - totals(found.values)
            return float(np.linalg.norm(errors)) / NOISE_DRAWS**0.5

        tests, deviations = experiment.tests, None
        if self._shares_shots:
            deviations = experiment.deviations(lambda e: [spread(e, i) for i in range(len(tests))])
        device = self._workspace.device
        found = experiment.estimates(device.read(tests, deviations=deviations) if tests else ())
        return Measurement(float(totals(found.values)), spread(found))

    @property
    def _shares_shots(self) -> bool:
        return self._workspace.settings.total_shots is not None

    def _experiment(self, task: Total) -> Experiment:
        integrand = Sum(tuple((1, Product((conjugate(bra), ket))) for bra, ket in task.overlaps))
        return Experiment([integrand], self._workspace.samples, self._workspace.states)
