"""IBM's real backend and primitive classes, on a service that is simulated in this process."""

from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2
from qiskit_ibm_runtime import Batch, EstimatorV2, IBMBackend, SamplerV2, Session
from qiskit_ibm_runtime.exceptions import IBMBackendError
from qiskit_ibm_runtime.executor import Executor
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.local_service import QiskitRuntimeLocalService
from qiskit_ibm_runtime.server_side import EstimatorV2 as ServerSideEstimator
from small_cases import line

from qiskit_qvpde import (
    BackendError,
    InputError,
    NoiseWarning,
    QVPDEWarning,
    VariationalTimeStepper,
)
from qiskit_qvpde._devices import transpiling
from qiskit_qvpde.library import SpectralAnsatz

HEAT = line("u_t = u_xx/20", "1 + cos(2*pi*x)", n=1, end=0.5)


def stepper(**options):
    options = {"num_timesteps": 2, "scheme": "forward_euler", "fit_tolerance": 1} | options
    return VariationalTimeStepper(SpectralAnsatz(1, 1), **options)


def is_near_the_exact_run(result):
    exact = stepper().evolve(HEAT)
    return result.error(exact) < 0.3 * exact.error(exact.values(step=0))


class Cloud:
    """Keeps jobs by id and by tag, and runs them on a fake device."""

    is_local = True

    def __init__(self):
        self.device, self.kept, self.tags, self.faults = FakeManilaV2(), {}, {}, []
        client = SimpleNamespace(backend_properties=lambda *a, **k: self.device._props_dict)
        self.device.properties()
        self.backend = IBMBackend(self.device.configuration(), self, client)
        self.backend._properties = self.device.properties()

    def _run_executor(self, backend, options, program, dry_run):
        job = QiskitRuntimeLocalService()._run_executor(self.device, options, program)
        self.kept[job.job_id()] = job
        self.tags[job.job_id()] = self.next_tags
        return self.faults.pop(0)(job) if self.faults else job

    def job(self, job_id):
        return self.kept[job_id]

    def jobs(self, job_tags):
        return [self.kept[key] for key, tags in self.tags.items() if {*job_tags} <= {*tags}]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cloud():
    return Cloud()


@pytest.fixture(autouse=True)
def billed(monkeypatch):
    """The shots of each program that IBM's client sends, as that client counts them."""
    shots, run = [], Executor.run

    def count(self, program, **options):
        shots.append(program.shots * sum(item.size() for item in program.items))
        self._service.next_tags = self.options.environment.job_tags
        return run(self, program, **options)

    monkeypatch.setattr(Executor, "run", count)
    return shots


@pytest.mark.parametrize("through", ["backend", "sampler", "generic sampler"])
def test_a_backend_whose_run_raises_goes_through_ibms_sampler(cloud, billed, through):
    with pytest.raises(IBMBackendError):
        cloud.backend.run()
    device = {
        "backend": {"backend": cloud.backend},
        "sampler": {"sampler": SamplerV2(cloud.backend)},
        "generic sampler": {"sampler": BackendSamplerV2(backend=cloud.backend)},
    }[through]
    run = stepper(shots=1000, **device)
    result, estimate = run.evolve(HEAT), run.estimate(HEAT)
    assert is_near_the_exact_run(result)
    assert (result.usage.shots, estimate.jobs) == (sum(billed), len(cloud.kept))


def test_a_fake_backend_rehearses_the_same_path_and_takes_the_seed(monkeypatch):
    monkeypatch.setattr(FakeManilaV2, "run", IBMBackend.run)
    runs = [stepper(backend=FakeManilaV2(), shots=1000, seed=s).evolve(HEAT) for s in (1, 1, 2)]
    assert is_near_the_exact_run(runs[0])
    assert np.array_equal(runs[0].values(), runs[1].values())
    assert not np.array_equal(runs[0].values(), runs[2].values())


@pytest.mark.parametrize("mode", [Session, Batch])
def test_a_session_or_a_batch_comes_with_the_sampler(mode):
    with mode(FakeManilaV2()) as context:
        assert is_near_the_exact_run(stepper(sampler=SamplerV2(context), shots=1000).evolve(HEAT))


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.NoiseWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (EstimatorV2, {}),
        (EstimatorV2, {"resilience_level": 0}),
        (EstimatorV2, {"resilience_level": 2}),
        (
            EstimatorV2,
            {
                "resilience_level": 2,
                "twirling": {"num_randomizations": 3},
                "resilience": {
                    "zne": {"noise_factors": (1, 3), "extrapolator": "linear"},
                    "measure_noise_learning": {"num_randomizations": 5},
                },
            },
        ),
        (SamplerV2, {"twirling": {"enable_measure": True, "shots_per_randomization": 300}}),
    ],
)
def test_the_shots_that_a_primitive_adds_are_counted(billed, kind, options):
    primitive = kind(FakeManilaV2(), options={"default_shots": 250, **options})
    device = {"estimator" if kind is EstimatorV2 else "sampler": primitive, "num_timesteps": 1}
    needed = stepper(**device).estimate(HEAT).shots
    with pytest.raises(InputError, match=f"at least {needed:,} shots"):
        stepper(**device, shot_budget=needed - 1).evolve(HEAT)
    usage = stepper(**device, shot_budget=needed).evolve(HEAT).usage
    assert usage.shots == needed == sum(billed)
    assert (needed == 250 * usage.circuits) == (options == {"resilience_level": 0})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [(EstimatorV2, {"resilience": {"pec_mitigation": True}}), (ServerSideEstimator, {})],
)
def test_shots_that_cannot_be_known_are_announced_before_any_is_spent(billed, kind, options):
    estimator = kind(FakeManilaV2(), options=options)
    with pytest.raises(QVPDEWarning, match="cannot be known beforehand"):
        stepper(estimator=estimator).evolve(HEAT)
    with pytest.raises(InputError, match="no shot_budget could hold"):
        stepper(estimator=estimator, shot_budget=10**9).evolve(HEAT)
    assert not billed


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The resilience_level option")
def test_a_server_side_estimator_with_unset_options_takes_a_checkpoint():
    estimator = ServerSideEstimator(FakeManilaV2(), options={"resilience_level": 0})
    result = stepper(estimator=estimator, num_timesteps=1).evolve(HEAT, checkpoint="run.npz")
    assert result.usage.shots == 4096 * result.usage.circuits > 0


def test_ibms_fixed_seed_is_warned_of():
    options = {"simulator": {"seed_simulator": 1}, "resilience_level": 0, "default_shots": 1000}
    with pytest.warns(NoiseWarning, match="fixed seed"):
        stepper(estimator=EstimatorV2(FakeManilaV2(), options=options)).evolve(HEAT)


def crash(job):
    raise KeyboardInterrupt


def lose_the_reply(job):
    raise ConnectionError


@pytest.mark.parametrize("kind", ["backend", "estimator"])
def test_a_crash_pays_for_nothing_twice_even_if_the_layout_changes(cloud, monkeypatch, kind):
    options = {"resilience_level": 0, "environment": {"job_tags": ["mine"]}}
    estimator = EstimatorV2(cloud.backend, options=options)
    run = stepper(
        num_timesteps=3, shots=1000, **{kind: cloud.backend if kind == "backend" else estimator}
    )
    cloud.faults = [lose_the_reply, crash]
    with pytest.raises(KeyboardInterrupt):
        run.evolve(HEAT)
    assert len(cloud.kept) == 2

    from qiskit.transpiler import generate_preset_pass_manager as preset

    moved = preset(1, cloud.device, initial_layout=[4, 3])
    monkeypatch.setattr(transpiling, "_to_target", lambda *_, **__: moved.run)
    assert is_near_the_exact_run(run.evolve(HEAT))
    assert len(cloud.kept) == 3
    assert estimator.options.environment.job_tags == ["mine"]
    assert all(("mine" in tags) == (kind == "estimator") for tags in cloud.tags.values())


def test_a_timeout_keeps_the_job_for_the_next_run(cloud):
    cloud.faults = [lambda job: SimpleNamespace(job_id=job.job_id, status=lambda: "QUEUED")]
    with pytest.raises(BackendError, match=r"timeout of 0\.01 s: it is queued.*1 sent"):
        stepper(backend=cloud.backend, shots=1000, timeout=0.01).evolve(HEAT)
    stepper(backend=cloud.backend, shots=1000).evolve(HEAT)
    assert len(cloud.kept) == 2
