"""Real circuits against vector arithmetic, which the compiler's tests check against NumPy."""

import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator
from qiskit_aer.primitives import EstimatorV2
from small_cases import FEATURES, PAPER

from qiskit_qvpde import VariationalTimeStepper

ESTIMATORS = {"aer": EstimatorV2, "statevector": StatevectorEstimator}


def stepper(case, ansatz=None, **options):
    return VariationalTimeStepper(
        ansatz or case[1], num_timesteps=1, scheme=case[2], fit_tolerance=1, **options
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", PAPER)
def test_the_papers_equations_give_the_same_terms_and_the_same_step(name, estimator):
    problem = (case := PAPER[name])[0]
    exact = stepper(case)
    measured = stepper(case, estimator=ESTIMATORS[estimator](), construction="paper")
    for truth, cost in zip(
        *(each.costs(problem).values() for each in (exact, measured)), strict=True
    ):
        x = np.random.default_rng(1).uniform(0.5, 2, len(cost.initial_point))
        assert np.array(cost.term_values(x)) == pytest.approx(np.array(truth.term_values(x)))
        assert cost(x) == pytest.approx(truth(x))
    result = measured.evolve(problem)
    assert result.error(exact.evolve(problem)) < 1e-7
    assert result.error(result.values(step=0)) > 1e-3
    assert result.usage.circuits > 0


# The case with a mixed derivative alone is ill-posed, which one step on four points does not show.
@pytest.mark.filterwarnings("ignore:The problem is ill-posed")
@pytest.mark.parametrize("construction", ["folded", "paper"])
@pytest.mark.parametrize("name", FEATURES)
def test_each_feature_steps_alike_on_an_estimator(name, construction):
    problem = (case := FEATURES[name])[0]
    exact = stepper(case).evolve(problem)
    measured = stepper(case, exact.ansatz, estimator=EstimatorV2(), construction=construction)
    result, estimate = measured.evolve(problem), measured.estimate(problem)
    for field in problem.fields:
        assert result.error(exact, field) < 1e-7
        assert result.error(result.values(field, 0), field) > 1e-4
    assert 0 < estimate.min_circuits <= result.usage.circuits <= estimate.circuits


def test_the_step_comes_from_the_estimator_alone():
    class Muffled(StatevectorEstimator):
        def _run_pub(self, pub):
            result = super()._run_pub(pub)
            result.data.evs[...] /= 2
            return result

    problem = (case := FEATURES["coefficient"])[0]
    case = (problem, None, "forward_euler")
    whole, half = (
        np.diff(stepper(case, estimator=estimator).evolve(problem).values(), axis=0)
        for estimator in (StatevectorEstimator(), Muffled())
    )
    assert half == pytest.approx(whole / 2)
