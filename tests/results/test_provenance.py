"""A result says how it was obtained, in memory and in its file."""

import json
from pathlib import Path

import pytest
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError

from qiskit_qvpde import (
    Axis,
    DampingMitigation,
    Dirichlet,
    Grid,
    PDEProblem,
    PDEResult,
    SteadyProblem,
    Tableau,
    VariationalSolver,
    VariationalTimeStepper,
)
from qiskit_qvpde.library import RealZGRQFT

WAVE = PDEProblem("u_t = -u_x", Grid(x=Axis(0, 1, 3)), "1 + sin(2*pi*x)", (0, 0.03))
MISREAD = 0.1


def mitigated():
    """Return a stepper on a device that misreads a tenth of its bits, so damps by 0.8."""
    noise, right = NoiseModel(), 1 - MISREAD
    noise.add_all_qubit_readout_error(ReadoutError([[right, MISREAD], [MISREAD, right]]))
    return VariationalTimeStepper(
        RealZGRQFT(3, 1),
        num_timesteps=3,
        scheme="forward_euler",
        backend=AerSimulator(noise_model=noise),
        mitigation=DampingMitigation(interval=2, num_points=2),
        shots=4000,
        seed=7,
        fit_tolerance=1,
    )


def test_a_run_on_a_device_shows_and_saves_its_settings_and_every_calibration(tmp_path):
    result = mitigated().evolve(WAVE)
    expected = {"backend": "aer_simulator", "shots": 4000, "seed": 7, "scheme": "forward_euler"}
    assert expected.items() <= result.settings.items()
    assert result.settings["construction"] == "folded"
    assert result.settings["mitigation"]["interval"] == 2
    assert {each["step"] for each in result.damping_factors} == {1, 3}
    for each in result.damping_factors:
        assert each["factor"] == pytest.approx(1 - 2 * MISREAD, abs=4 * each["standard_error"])
    for text in (repr(result), result._repr_markdown_()):
        assert "backend=aer_simulator, shots=4000, seed=7, damping factors 0." in text
    result.save(tmp_path / "run.npz")
    loaded = PDEResult.load(tmp_path / "run.npz")
    assert (loaded.settings, loaded.damping_factors) == (result.settings, result.damping_factors)

    def interrupt(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mitigated().evolve(WAVE, checkpoint=tmp_path / "part.npz", callback=interrupt)
    resumed = mitigated().evolve(WAVE, checkpoint=tmp_path / "part.npz")
    assert resumed.damping_factors == result.damping_factors


def test_a_scheme_of_ones_own_is_kept_whole():
    scheme = Tableau([[0, 0], [0.5, 0]], [0, 1], order=2)
    result = VariationalTimeStepper(num_timesteps=2, scheme=scheme).evolve(WAVE)
    assert Tableau(**result.settings["scheme"]) == scheme
    assert (result.settings["construction"], result.damping_factors) == (None, [])


def test_a_steady_result_has_settings_without_a_time(tmp_path):
    problem = SteadyProblem("u_xx = -sin(pi*x)", Grid(x=Axis(0, 1, 2, Dirichlet(0))))
    sampler = StatevectorSampler()
    solver = VariationalSolver(sampler=sampler, shots=2000, fit_tolerance=1)
    solver.solve(problem).save(tmp_path / "steady.npz")
    settings = PDEResult.load(tmp_path / "steady.npz").settings
    assert (settings["sampler"], settings["shots"]) == ("StatevectorSampler", 2000)
    assert "scheme" not in settings
    assert json.loads(json.dumps(settings)) == settings


def test_a_file_of_an_earlier_release_claims_no_settings():
    result = PDEResult.load(Path(__file__).parents[1] / "data" / "version_2" / "readout.npz")
    assert (result.settings, result.damping_factors) == ({}, [])
