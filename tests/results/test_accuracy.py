"""Where the error estimate is shown, and what is said where it or a share of it is unknown."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import stored_cases
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from small_cases import line

from qiskit_qvpde import (
    DampingMitigation,
    InputError,
    NoiseWarning,
    PDEResult,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._cli import main
from qiskit_qvpde._devices.device import Draws
from qiskit_qvpde._devices.primitives import is_ideal
from qiskit_qvpde._results.accuracy import percent
from qiskit_qvpde.library import RealZGRQFT
from qiskit_qvpde.testing import trapped_ion_noise

HEAT = line("u_t = u_xx/50", "sin(2*pi*x)", n=3, end=0.5)
OLD = Path(__file__).parents[1] / "data" / "version_1" / "shots.npz"


def evolve(**options):
    options = {"num_timesteps": 4, "scheme": "forward_euler", "seed": 0} | options
    return VariationalTimeStepper(RealZGRQFT(3, 1), **options).evolve(HEAT)


def error(result):
    steps = len(result.times) - 1
    return result.error(solve_classically(HEAT, num_timesteps=steps, scheme="forward_euler"))


def test_displays_plots_and_the_command_line_show_it(capsys, tmp_path):
    result = evolve(shots=10**4)
    for text in (repr(result), result._repr_markdown_()):
        assert f"{percent(result.error_estimate())}, mostly from the shots" in text
    estimates = result.error_estimate(step=None)
    assert np.array_equal(result.plot_error().lines[0].get_ydata(), estimates)
    assert np.array_equal(result.plot_error("sin(2*pi*x)").lines[1].get_ydata(), estimates)
    assert np.array_equal(result.plot_residuals().collections[0].get_offsets()[::-1, 1], estimates)
    plt.close("all")
    assert main(["solve", "kpz", "--plot", str(tmp_path / "kpz.png")]) == 0
    assert "the run puts the error of f at" in capsys.readouterr().out


def test_an_old_file_says_that_it_has_none_even_when_resumed(tmp_path):
    (path := tmp_path / "run.npz").write_bytes(OLD.read_bytes())
    problem, options = stored_cases.version_1()["shots"]
    resumed = stored_cases.stepper(options).evolve(problem, checkpoint=path)
    for result in (PDEResult.load(OLD), resumed, PDEResult.load(path)):
        assert "no error estimate" in repr(result)
        with pytest.raises(InputError, match="no error estimate"):
            result.error_estimate()


def test_only_simulators_without_a_noise_model_count_as_ideal():
    noise = trapped_ion_noise()
    ideal = AerSimulator(), EstimatorV2(), StatevectorSampler(), StatevectorEstimator()
    assert all(map(is_ideal, (*ideal, GenericBackendV2(2, noise_info=False))))
    noisy = (
        AerSimulator(noise_model=noise),
        EstimatorV2(options={"backend_options": {"noise_model": noise}}),
        SamplerV2(options={"run_options": {"noise_model": noise}}),
        GenericBackendV2(2),
    )
    assert not any(map(is_ideal, noisy))


def test_raw_gate_noise_is_named_and_mitigation_cures_it(tmp_path):
    device = {"backend": AerSimulator(noise_model=trapped_ion_noise(0.02)), "shots": 10**5}
    with pytest.warns(NoiseWarning, match=r"unknown.*mitigation=DampingMitigation\(\)"):
        raw = evolve(fit_tolerance=0.003, num_timesteps=2, **device)
    raw.save(tmp_path / "raw.npz")
    assert "unmitigated gate noise" in repr(PDEResult.load(tmp_path / "raw.npz"))
    assert error(raw) > 0.02
    assert raw.error_estimate() == pytest.approx(error(raw), rel=0.01)
    mitigated = evolve(mitigation=DampingMitigation(), num_timesteps=2, **device)
    assert "unmitigated" not in repr(mitigated)
    assert error(mitigated) < 3 * mitigated.error_estimate() < 0.03


@pytest.mark.filterwarnings("ignore:The device has the largest share")
def test_a_drift_is_noticed_and_counted(monkeypatch):
    begin, run = Draws.begin, Draws._run

    def drifting(device, step, entropy):
        begin(device, step, entropy)
        device.factor = 0.9 - 0.08 * step

    def damped(device, tests, shots):
        return [
            (device.factor * means, variances) for means, variances in run(device, tests, shots)
        ]

    monkeypatch.setattr(Draws, "begin", drifting)
    monkeypatch.setattr(Draws, "_run", damped)
    with pytest.warns(NoiseWarning, match=r"drifted.*interval=1"):
        result = evolve(shots=10**8, mitigation=DampingMitigation(interval=2), num_timesteps=6)
    assert error(result) / 3 < result.error_estimate() < 3 * error(result)
    often = evolve(shots=10**8, mitigation=DampingMitigation(interval=1), num_timesteps=6)
    assert error(often) < 1e-3
    assert often.error_estimate() < 1e-3
