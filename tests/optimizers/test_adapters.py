import json
import os
import pickle
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from qiskit_algorithms import optimizers as algorithms
from qiskit_algorithms.utils import algorithm_globals

from qiskit_qvpde._errors import InputError
from qiskit_qvpde._optimizers.adapters import (
    check_optimizer,
    describe,
    evaluation_bound,
    minimize,
)
from qiskit_qvpde._optimizers.implicit_filtering import ImplicitFiltering
from qiskit_qvpde._optimizers.nevergrad_search import Nevergrad

START = np.array([300.0, 0.5, -1.0, 2.0])
BEST = np.array([360.0, 0.54, -1.06, 2.03])
WEIGHTS = np.array([1 / 300**2, 1, 2, 3])


def bowl(x):
    return float(WEIGHTS @ (x - BEST) ** 2)


def scipy_method(method, **options):
    return partial(scipy.optimize.minimize, method=method, options=options)


def run(optimizer, cost=bowl, start=START, seed=0, **options):
    return minimize(optimizer, cost, start, rng=np.random.default_rng(seed), **options)


class Recorder:
    def __init__(self, cost=bowl):
        self.cost, self.points, self.calls = cost, [], 0

    def __call__(self, x):
        return self.batch([x])[0]

    def batch(self, rows):
        self.calls += 1
        self.points += list(np.array(rows))
        return [self.cost(row) for row in rows]


def label(value):
    return getattr(value, "name", None) or type(value).__name__


CONVERGING = [
    *(Nevergrad(name, budget=600) for name in ("DE", "PSO", "CMA", "Powell")),
    Nevergrad("OnePlusOne", budget=300, radius=None),
    ImplicitFiltering(budget=200),
    ImplicitFiltering(budget=200, radius=None),
    algorithms.COBYLA(100),
    algorithms.ADAM(150, lr=0.02),
    algorithms.L_BFGS_B(),
    algorithms.P_BFGS(),
    algorithms.TNC(),
    algorithms.SPSA(200, learning_rate=0.05, perturbation=0.01),
    scipy.optimize.minimize,
    scipy_method("COBYQA", maxfev=40),
]


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("optimizer", CONVERGING, ids=label)
def test_finds_the_minimum_and_counts_every_evaluation(optimizer, batched):
    cost = Recorder()
    found = run(optimizer, cost, batch_cost=cost.batch if batched else None)
    # The scale alone accounts for 0.04 of the start's 0.0515.
    assert found.value < 1e-4
    assert found.value == bowl(found.x) == min(map(bowl, cost.points))
    assert found.evaluations == len(cost.points)


@pytest.mark.parametrize("optimizer", [scipy_method("BFGS"), algorithms.L_BFGS_B()], ids=label)
def test_a_gradient_replaces_differences(optimizer):
    gradient = Recorder(lambda x: 2 * WEIGHTS * (x - BEST))
    found = run(optimizer, gradient=gradient)
    assert np.allclose(found.x, BEST, rtol=1e-4)
    assert found.evaluations - 2 <= found.gradient_evaluations == gradient.calls


@pytest.mark.filterwarnings("error")
def test_a_gradient_free_method_ignores_the_gradient_quietly():
    found = run(scipy_method("Nelder-Mead"), gradient=lambda x: x)
    assert found.gradient_evaluations == 0


@pytest.mark.parametrize(
    ("optimizer", "points_a_call"),
    [
        (Nevergrad("DE", budget=300), 15),
        (Nevergrad("PSO", budget=300), 15),
        (Nevergrad("CMA", budget=200), 5),
        (ImplicitFiltering(budget=100), 4),
        (algorithms.SPSA(5), 5),
        (algorithms.AQGD(5), 5),
    ],
    ids=label,
)
def test_a_population_is_one_call(optimizer, points_a_call):
    cost = Recorder()
    assert run(optimizer, cost, batch_cost=cost.batch).evaluations >= points_a_call * cost.calls


@pytest.mark.parametrize(
    "optimizer",
    [
        *(Nevergrad(budget=budget) for budget in (3, 4, 5, 6, 77)),
        *(ImplicitFiltering(budget=budget) for budget in (3, 5, 6, 14, 77)),
        algorithms.SPSA(5),
        algorithms.SPSA(5, blocking=True, second_order=True, resamplings=2),
        algorithms.SPSA(5, learning_rate=0.1, perturbation=0.1, callback=lambda *_: None),
        algorithms.COBYLA(12),
        algorithms.ADAM(5),
        algorithms.GradientDescent(5, callback=lambda *_: None),
        algorithms.AQGD(5),
        algorithms.GSLS(5),
        algorithms.UMDA(5),
        algorithms.NFT(maxfev=20),
        algorithms.NELDER_MEAD(maxfev=20),
        algorithms.POWELL(maxfev=20),
        scipy_method("COBYQA", maxfev=12),
    ],
    ids=label,
)
def test_the_evaluation_bound_holds_and_is_close(optimizer):
    bound = evaluation_bound(optimizer, 4)
    assert 0.8 * bound - 1 <= run(optimizer, noisy=True).evaluations <= bound


def test_a_line_search_has_no_bound():
    assert evaluation_bound(scipy_method("BFGS", maxiter=3), 4) is None
    assert evaluation_bound(algorithms.L_BFGS_B(), 4) is None
    assert evaluation_bound("DE", 4) == 5000


STOCHASTIC = [
    *(Nevergrad(name, budget=80) for name in ("DE", "PSO", "CMA")),
    algorithms.SPSA(10, blocking=True),
    algorithms.GSLS(5),
]


@pytest.mark.parametrize("optimizer", STOCHASTIC, ids=label)
def test_the_seed_alone_decides_and_global_generators_are_untouched(optimizer):
    def draws(between):
        np.random.seed(1)  # noqa: NPY002
        random.seed(1)
        algorithm_globals.random_seed = 1
        algorithm_globals.random.random()
        between()
        return np.random.random(), random.random(), algorithm_globals.random.random()  # noqa: NPY002

    def points(seed):
        cost = Recorder()
        run(optimizer, cost, seed=seed)
        return np.array(cost.points).tolist()

    before = describe(optimizer)
    assert draws(lambda: points(0)) == draws(lambda: None)
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(points, [0, 0])) == [points(0)] * 2 != [points(1)] * 2
    assert describe(optimizer) == before


@pytest.mark.parametrize("name", ["DE", "PSO"])
def test_a_perfect_start_is_never_lost(name):
    for noisy in False, True:
        found = run(Nevergrad(name, budget=100), start=BEST, noisy=noisy)
        assert np.allclose(found.x, BEST)


@pytest.mark.parametrize("kind", [Nevergrad, ImplicitFiltering])
def test_scales_move_freely_and_angles_stay_within_the_radius(kind):
    cost = Recorder()
    found = run(kind(budget=400, radius=0.01), cost, start=[0, *START[1:]])
    searched = np.array(cost.points[4:])
    assert np.abs(searched[:, 1:] - START[1:]).max() <= 0.01 + 1e-12
    assert np.abs(searched[:, 0] / 360 - 1).max() <= 0.01 + 1e-6
    assert np.allclose(found.x[1:], [0.51, -1.01, 2.01], atol=1e-3)


def test_the_size_of_the_cost_does_not_matter_to_nevergrad():
    optimizer = Nevergrad("OnePlusOne", budget=200)
    assert bowl(run(optimizer, lambda x: 1e-20 * bowl(x)).x) < 1e-6


@pytest.mark.parametrize("name", ["OnePlusOne", "MetaModelOnePlusOne"])
def test_a_local_search_is_not_anchored_to_its_start(name):
    found = run(Nevergrad(name, budget=400), lambda x: np.sum((x - 0.03) ** 2), np.zeros(30))
    assert found.value < 0.1 * 30 * 0.03**2


def test_each_scale_gets_a_line_search():
    found = run(Nevergrad(budget=8), scales=(0, 3))
    assert np.allclose(found.x, [360, 0.5, -1, 2.03])


def test_with_noise_the_recommendation_wins_over_a_lucky_value():
    def recommend(fun, x0, jac, bounds):
        fun(x0 + 5)
        return scipy.optimize.OptimizeResult(x=x0 + np.array([0, 0.04, 0, 0]))

    def lucky(x):
        return -1.0 if x[1] > 5 else bowl(x)

    assert run(recommend, lucky).value == -1
    found = run(recommend, lucky, noisy=True)
    assert np.allclose(found.x, [300, 0.54, -1, 2])
    assert found.value == bowl(found.x)


@pytest.mark.parametrize("optimizer", [Nevergrad(budget=600), ImplicitFiltering()], ids=label)
def test_a_region_of_nan_is_avoided(optimizer):
    assert run(optimizer, lambda x: np.nan if x[1] < 0.49 else bowl(x)).value < 1e-4


@given(st.integers(1, 6), st.integers(0, 2**32))
def test_implicit_filtering_agrees_with_bounded_least_squares(size, seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(size + 3, size)), rng.normal(size=size + 3)
    best = scipy.optimize.lsq_linear(matrix, target, (-0.5, 0.5), method="bvls")
    found = run(
        ImplicitFiltering(budget=1000),
        lambda x: np.sum((matrix @ x - target) ** 2) / 2,
        np.zeros(size),
        scales=(),
    )
    assert found.value == pytest.approx(best.cost, rel=1e-5)


def test_implicit_filtering_steps_over_ripples_that_trap_bfgs():
    def rippled(x):
        return np.sum((x - 0.3) ** 2 + 0.002 * (1 - np.cos(900 * (x - 0.3))))

    problem = {"cost": rippled, "start": np.zeros(3), "scales": ()}
    assert np.allclose(run(ImplicitFiltering(), **problem).x, 0.3, atol=0.02)
    assert not np.allclose(run(scipy_method("TNC"), **problem).x, 0.3, atol=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "size", "budget"), [("MetaModel", 2, 40), ("NGOpt", 17, 1000)])
def test_metamodels_run_and_leave_nothing_behind(name, size, budget):
    from nevergrad.optimization import metamodel

    names, threads = set(vars(metamodel)), set(threading.enumerate())
    found = run(Nevergrad(name, budget=budget), lambda x: np.sum((x - 0.03) ** 2), np.zeros(size))
    assert found.value < 1e-5
    assert set(vars(metamodel)) - {"__warningregistry__"} <= names
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("name", ["NGOpt", "Cobyla"])
def test_a_failing_cost_leaves_no_thread_to_block_exit(name, error):
    def failing(x):
        if cost.calls == 12:
            raise error("from the cost")
        return bowl(x)

    cost, threads = Recorder(failing), set(threading.enumerate())
    with pytest.raises(error, match="from the cost") as caught:
        run(Nevergrad(name, budget=100), cost)
    # The traceback, as in a notebook, still keeps the optimizer from being collected.
    assert caught.tb is not None
    assert set(threading.enumerate()) <= threads


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pybobyqa", None)
    with pytest.raises(InputError, match="pybobyqa"):
        run("BOBYQA")


def wrapper(method):
    return lambda fun, x0, **keywords: scipy.optimize.minimize(fun, x0, method=method, **keywords)


def test_descriptions_differ_exactly_when_settings_do():
    def build():
        return [
            "DE",
            Nevergrad("PSO"),
            Nevergrad(budget=10),
            Nevergrad(radius=None),
            ImplicitFiltering(),
            algorithms.SPSA(),
            algorithms.SPSA(last_avg=2),
            algorithms.SPSA(learning_rate=np.ones(100), perturbation=0.1),
            algorithms.SPSA(learning_rate=np.ones(100) / 2, perturbation=0.1),
            algorithms.COBYLA(),
            algorithms.COBYLA(tol=1e-3),
            scipy.optimize.minimize,
            scipy_method("BFGS"),
            scipy_method("BFGS", norm=np.inf),
            wrapper("BFGS"),
            wrapper("TNC"),
            lambda fun, x0, **_: scipy.optimize.minimize(fun, x0, tol=1e-3),
            lambda fun, x0, **_: scipy.optimize.minimize(fun, x0, tol=1e-4),
        ]

    first, second = ([json.dumps(describe(o), allow_nan=False) for o in build()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)
    assert describe("DE") == describe(pickle.loads(pickle.dumps(Nevergrad())))


def test_descriptions_are_the_same_in_another_process_and_imports_are_light():
    source = "lambda fun, x0, jac, bounds, tags={'a', 'b', 'c', 'd'}, other=object(): None"
    script = (
        "import json, sys; from qiskit_qvpde._optimizers.adapters import describe;"
        "assert not {'nevergrad', 'qiskit_algorithms', 'scipy.optimize'} & set(sys.modules);"
        f"print(json.dumps(describe({source})))"
    )
    environment = {**os.environ, "PYTHONHASHSEED": "7"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert json.loads(output) == describe(eval(source))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: check_optimizer("ngopt"), "Did you mean 'NGOpt'"),
        (lambda: check_optimizer("?"), "Try 'DE'"),
        (lambda: check_optimizer(3), "got 3"),
        (lambda: check_optimizer(bowl), "jac="),
        (lambda: check_optimizer(algorithms.COBYLA), r"Use COBYLA\(\)"),
        (lambda: check_optimizer(scipy_method("BGFS")), "'BGFS'"),
        (lambda: Nevergrad(5), "text"),
        (lambda: Nevergrad(budget=0), "budget"),
        (lambda: Nevergrad(radius=0), "radius"),
        (lambda: ImplicitFiltering(radius=np.nan), "radius"),
        (lambda: run(lambda fun, x0, **_: x0), "whose `x`"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
