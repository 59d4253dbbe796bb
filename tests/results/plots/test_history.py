"""Maps, errors, residuals, films and export, on ordinary, partial and large results."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

from qiskit_qvpde import (
    Axis,
    Grid,
    InputError,
    PDEProblem,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._results.solution import ClassicalResult, Solution


class Counted(Solution):
    """The field u = t, which counts the steps that are built."""

    def __init__(self, num_qubits, steps):
        self.problem = PDEProblem("u_t = 1", Grid(x=Axis(0, 1, num_qubits)), 0, (0, 1))
        self.times, self.built = np.linspace(0, 1, steps + 1), 0

    def _values(self, name, level):
        self.built += 1
        return np.full(self.problem.grid.shape, self.times[level])


def test_the_map_has_a_row_centred_on_each_time(heat):
    (image,) = heat.plot_spacetime().images
    assert np.array_equal(image.get_array(), heat.values())
    assert np.allclose(image.get_extent()[2:], (-0.025, 1.025))


def test_the_map_of_a_plane_follows_the_free_axis(plate):
    ax = plate.plot_spacetime(at={"x": 0.25})
    assert ax.get_xlabel() == "y"
    assert np.allclose(ax.images[0].get_array(), 0.25 + 10 * np.array([0.25, 0.75, 1.25, 1.75]))


def test_the_error_is_backward_eulers_closed_form(heat):
    ax = heat.plot_error("exp(-t)*sin(x)")
    t, error = ax.lines[0].get_xydata().T
    h = 2 * np.pi / 32
    decay = (1 + 0.05 * (2 - 2 * np.cos(h)) / h**2) ** (-t / 0.05)
    assert np.allclose(error, np.abs(decay * np.exp(t) - 1))
    assert ax.get_yscale() == "log"


@pytest.mark.filterwarnings("error")
def test_an_error_of_zero_draws_without_a_logarithm(wave):
    ax = wave.plot_error(wave)
    ax.figure.draw_without_rendering()
    assert (ax.get_yscale(), len(ax.lines)) == ("linear", 2)


def test_time_runs_as_the_problem_does():
    problem = PDEProblem("u_t = u", Grid(x=Axis(0, 1, 2)), 1, (1, 0))
    result = solve_classically(problem, num_timesteps=4)
    assert result.plot_error("exp(t - 1)").xaxis_inverted()
    assert np.allclose(result.plot_spacetime().get_ylim(), (1.125, -0.125))


def test_residuals_come_with_standard_errors_only_when_sampled(heat):
    (line,) = heat.plot_residuals().lines
    assert np.array_equal(line.get_ydata(), heat.residuals["u"])
    sampled = VariationalTimeStepper(num_timesteps=5, shots=10**6, seed=1).evolve(heat.problem)
    lines = {line.get_label(): line for line in sampled.plot_residuals().lines}
    assert np.array_equal(lines["u, standard error"].get_ydata(), sampled.standard_errors["u"])


def test_what_cannot_be_drawn_says_why(wave):
    with pytest.raises(InputError, match="variational result"):
        wave.plot_residuals()
    with pytest.raises(InputError, match="needs a reference"):
        wave.plot_error(None)
    with pytest.raises(InputError, match="frames must be"):
        wave.animate(frames=0)
    with pytest.raises(InputError, match="no time yet"):
        ClassicalResult(wave.problem, wave.times, []).plot()


def test_a_film_is_saved_on_axes_that_hold_every_frame(wave, tmp_path):
    _, ax = plt.subplots(figsize=(2, 2))
    wave.animate("v", reference="t", frames=3, ax=ax).save(tmp_path / "v.gif", writer="pillow")
    with Image.open(tmp_path / "v.gif") as film:
        assert film.n_frames == 3
    last = wave.values("v", -1)
    assert np.array_equal(ax.lines[0].get_ydata(), last)
    assert ax.get_title() == "t = 1"
    low, high = ax.get_ylim()
    assert low < last.min() < 1 < high


def test_a_film_plays_in_jupyter_and_leaves_no_still(plate):
    html = plate.animate(frames=2)._repr_html_()
    assert html.count("data:image/png") == 2
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("error")
def test_one_time_level_can_be_drawn_in_every_way(heat):
    single = ClassicalResult(heat.problem, heat.times, [dict(heat.problem.initial)])
    for ax in (single.plot(reference=heat), single.plot_spacetime(), single.plot_error("x")):
        ax.figure.draw_without_rendering()
        assert len(ax.lines) + len(ax.images) >= 1
    assert single.animate()._repr_html_().count("data:image/png") == 1
    assert single.to_xarray().sizes["t"] == 1


def test_only_the_drawn_steps_are_built():
    long, wide = Counted(3, 10_000), Counted(20, 10_000)
    rows = long.plot_spacetime().images[0].get_array()
    assert long.built == len(rows) == 400
    assert np.allclose(rows[:, 0], np.linspace(0, 1, 400), atol=1e-4)
    assert max(len(line.get_xdata()) for line in wide.plot().lines) <= 2050
    assert wide.built == 5
    assert wide.plot_spacetime().images[0].get_array().shape == (32, 512)


def test_the_dataset_has_named_coordinates(plate, wave, packet):
    assert plate.to_xarray()["u"].sel(t=1, x=0.25, y=0.75).item() == pytest.approx(7.75)
    data = wave.to_xarray(step=[0, -1])
    assert (list(data), list(data["t"])) == (["u", "v", "chi"], [0, 1])
    assert np.array_equal(data["chi"][1], wave.values("chi", -1))
    assert data.attrs == {"equations": "u_t = v; v_t = chi; chi = u_xx", "constant_c": 2}
    assert np.array_equal(packet.to_xarray("psi")["psi"], packet.values())


def test_a_dataset_beyond_memory_is_refused_before_it_is_built(monkeypatch):
    wide = Counted(12, 10_000)
    monkeypatch.setattr("qiskit_qvpde._memory.available_bytes", lambda: 2**20)
    with pytest.raises(InputError, match="Export fewer"):
        wide.to_xarray()
    assert wide.built == 0


def test_missing_xarray_names_the_extra(heat, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"qiskit-qvpde\[all\]"):
        heat.to_xarray()
