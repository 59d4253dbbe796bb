from dataclasses import dataclass

import numpy as np
import pytest
from small_cases import WAVE, line

from qiskit_qvpde import VariationalTimeStepper
from qiskit_qvpde._optimizers.dispatch import OPTIMIZERS
from qiskit_qvpde._optimizers.optimizer import Calls, Fitted


@dataclass(frozen=True)
class Descent:
    rate: float = 0.5
    steps: int = 40


class DescentOptimizer:
    linearizes = False

    def __init__(self, settings):
        self.settings = settings

    def minimize(self, problem, memory, rng):
        return Fitted(self.descend(problem.gradient, problem.x0), 0.0)

    def calls(self, measured, elsewhere):
        return [Calls(measured.gradient_parts(elsewhere), 1, self.settings.steps)]

    def identity(self):
        return {"descent": vars(self.settings)}

    def descend(self, gradient, x):
        for _ in range(self.settings.steps):
            x = x - self.settings.rate * gradient(x)
        return x


@pytest.mark.parametrize("shots", [None, 10**10])
def test_an_optimizer_is_one_class_and_one_line(shots, monkeypatch, tmp_path):
    monkeypatch.setitem(OPTIMIZERS, Descent, DescentOptimizer)
    problem = line("u_t = 0.1*u_xx", WAVE)
    stepper = VariationalTimeStepper(num_timesteps=2, optimizer=Descent(), shots=shots, seed=0)
    result = stepper.evolve(problem, checkpoint=tmp_path / "run")
    exact = VariationalTimeStepper(num_timesteps=2).evolve(problem)
    np.testing.assert_allclose(result.values(), exact.values(), atol=1e-3)
    assert result.usage.circuits <= stepper.estimate(problem).circuits
