import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator
from qiskit_aer import AerSimulator
from small_cases import WAVE, line

from qiskit_qvpde import VariationalTimeStepper
from qiskit_qvpde.library import RealZGRQFT, UniversalLayeredAnsatz

PROBLEM = line("u_t = u_xx/50 - u*u_x/5", WAVE, n=5, end=0.02)


def stepper(**options):
    return VariationalTimeStepper(
        RealZGRQFT(5, 3), num_timesteps=1, scheme="forward_euler", seed=4, **options
    )


@pytest.fixture(scope="module")
def client():
    from dask.distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


def test_batches_on_dask_equal_the_serial_run(client):
    serial = stepper(backend=AerSimulator(), shots=200).evolve(PROBLEM)
    spread = stepper(backend=AerSimulator(), shots=200, executor=client.get_executor()).evolve(
        PROBLEM
    )
    assert np.array_equal(spread.values(), serial.values())
    assert spread.usage == serial.usage


def test_a_sweep_on_dask_equals_the_serial_one(client):
    steppers = [stepper(shots=shots) for shots in (None, 10**4, 10**6)]
    futures = [client.submit(each.evolve, PROBLEM) for each in steppers]
    for each, result in zip(steppers, client.gather(futures), strict=True):
        assert np.array_equal(result.values(), each.evolve(PROBLEM).values())


def test_an_estimators_batches_go_to_an_executor_too():
    problem = line("u_t = u_xx/50", WAVE, n=5, end=0.02)
    with ThreadPoolExecutor(2) as executor:
        result = stepper(estimator=StatevectorEstimator(), executor=executor).evolve(problem)
    assert result.error(stepper().evolve(problem)) < 1e-12


def test_steppers_and_results_pickle():
    original = VariationalTimeStepper(
        UniversalLayeredAnsatz(2, 1), num_timesteps=2, backend=AerSimulator(), seed=1
    )
    problem = line("u_t = u_xx/50", WAVE)
    result = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(original)).evolve(problem)))
    assert np.array_equal(result.values(), original.evolve(problem).values())
