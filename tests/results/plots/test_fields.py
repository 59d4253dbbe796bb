"""What `plot` draws, read back from the Axes."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_qvpde import Axis, Grid, InputError, PDEProblem, solve_classically
from qiskit_qvpde._results.plots.view import outline, pixels


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def still(grid, initial, t_span=(0, 1)):
    return solve_classically(PDEProblem("u_t = 0", grid, initial, t_span), num_timesteps=2)


def test_profiles_are_spread_over_time_with_the_reference_over_each(heat):
    ax = heat.plot(reference="exp(-t)*sin(x)")
    x = heat.problem.grid.axes["x"].points
    assert legend(ax) == ["t = 0", "t = 0.25", "t = 0.5", "t = 0.75", "t = 1", "reference"]
    for k, (own, reference) in enumerate(zip(ax.lines[::2], ax.lines[1::2], strict=True)):
        assert np.array_equal(own.get_xydata().T, [x, heat.values(step=5 * k)])
        assert np.allclose(reference.get_ydata(), np.exp(-k / 4) * np.sin(x))


def test_default_steps_are_those_that_a_coarser_reference_has(heat):
    coarse = solve_classically(heat.problem, num_timesteps=2)
    assert legend(heat.plot(reference=coarse)) == ["t = 0", "t = 0.5", "t = 1", "reference"]


def test_an_array_is_the_last_step_or_the_whole_history(heat):
    assert legend(heat.plot(reference=np.zeros(32))) == ["t = 1", "reference"]
    history = np.arange(21.0)[:, None] * np.ones(32)
    assert set(heat.plot(reference=history, step=7).lines[1].get_ydata()) == {7}


def test_the_users_axes_are_used_and_returned(heat, wave):
    _, axes = plt.subplots(1, 3)
    assert heat.plot(step=-1, ax=axes[0]) is axes[0]
    assert list(wave.plot(ax=axes[1:])) == list(axes[1:])
    assert [ax.get_ylabel() for ax in axes] == ["u", "u", "v"]
    assert len(plt.get_fignums()) == 1


def test_many_steps_get_a_colour_bar_instead_of_a_legend(heat):
    ax = heat.plot(step=range(21))
    assert (len(ax.lines), ax.get_legend(), ax.figure.axes[1].get_ylabel()) == (21, None, "t")


def test_an_intermediate_can_be_drawn_and_references_go_by_field(wave):
    axes = wave.plot(["chi", "v"], step=0, reference={"chi": "x", "v": "2*x"})
    assert [ax.get_ylabel() for ax in axes] == ["χ", "v"]
    assert np.allclose(axes[1].lines[1].get_ydata(), 2 * axes[0].lines[1].get_ydata())


@pytest.mark.parametrize(
    ("part", "function", "label"),
    [
        (None, np.abs, "|ψ|"),
        ("real", np.real, "Re ψ"),
        ("imag", np.imag, "Im ψ"),
        ("phase", np.angle, "arg ψ"),
    ],
)
def test_parts_of_a_complex_field(packet, part, function, label):
    ax = packet.plot(step=2, part=part)
    assert np.array_equal(ax.lines[0].get_ydata(), function(packet.values(step=2)))
    assert ax.get_ylabel() == label


def test_an_image_puts_each_value_at_its_coordinates(plate):
    ax = plate.plot()
    (image,) = ax.images
    left, right, bottom, top = image.get_extent()
    x = left + (np.arange(8) + 0.5) * (right - left) / 8
    y = bottom + (np.arange(4) + 0.5) * (top - bottom) / 4
    assert (image.origin, ax.get_xlabel(), ax.get_ylabel()) == ("lower", "x", "y")
    assert np.allclose(image.get_array(), x + 10 * y[:, None])


def test_an_image_has_the_reference_on_its_scale_and_a_centred_difference(plate):
    own, reference, difference = (ax.images[0] for ax in plate.plot(reference="x + 10*y + 3"))
    assert own.get_clim() == reference.get_clim()
    assert np.allclose(difference.get_array(), -3)
    assert np.allclose(difference.get_clim(), (-3, 3))


def test_at_cuts_a_profile_at_the_nearest_point(plate):
    ax = plate.plot(at={"y": 1.2}, step=0)
    x, values = ax.lines[0].get_xydata().T
    assert np.allclose(values, x + 12.5)
    assert ax.get_title() == "y = 1.25"


def test_three_dimensions_give_three_middle_slices_or_the_one_asked_for():
    axis, k = Axis(0, 4, 2), np.arange(4)
    box = still(Grid(x=axis, y=axis, z=axis), "x + 10*y + 100*z")
    expected = [k + 10 * k[:, None] + 200, k + 20 + 100 * k[:, None], 2 + 10 * k + 100 * k[:, None]]
    for ax, values in zip(box.plot(), expected, strict=True):
        assert np.allclose(ax.images[0].get_array(), values)
    assert np.allclose(box.plot(at={"z": 1}).images[0].get_array(), expected[0] - 100)


def test_late_times_stay_distinct():
    late = still(Grid(x=Axis(0, 1, 2)), "x", (2000, 2001))
    assert legend(late.plot()) == ["t = 2000", "t = 2000.5", "t = 2001"]


@given(st.integers(0, 2**14 - 1), st.sampled_from([-9.0, 9.0]))
def test_thinning_keeps_any_spike(place, height):
    points = np.arange(2.0**14)
    values = np.sin(points)
    values[place] = height
    kept, heights = outline(points, values)
    assert len(kept) <= 2050
    assert np.array_equal(heights, values[kept.astype(int)])
    assert {0, place, 2**14 - 1} <= set(kept)


def test_pixels_do_not_alias_and_phases_average_on_the_circle():
    stripes = (-1.0) ** np.arange(2048)
    assert not pixels(stripes[:, None] * np.ones(4), "real").any()
    assert np.allclose(np.abs(pixels(3.1 * stripes, "phase")), np.pi)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"field": "w"}, "Name one of the fields u"),
        ({"step": 21}, "index from -21 to 20"),
        ({"step": 0.5}, "index from"),
        ({"step": []}, "empty"),
        ({"part": "modulus"}, "'abs'"),
        ({"at": {"x": 1}}, "not all"),
        ({"at": {"y": 1}}, "of the axes x"),
        ({"ax": "left"}, "Matplotlib Axes"),
        ({"reference": np.zeros(5)}, r"shape \(5,\)"),
        ({"reference": np.zeros(32), "step": [0, 1]}, "stands for one step"),
        ({"reference": {"v": "x"}}, "no entry for u"),
        ({"reference": np.sin}, "got ufunc"),
    ],
)
def test_a_mistake_is_named_and_opens_no_figure(heat, arguments, message):
    with pytest.raises(InputError, match=message):
        heat.plot(**arguments)
    assert not plt.get_fignums()


def test_mistakes_with_several_panels_or_axes(wave, plate):
    with pytest.raises(InputError, match="2 panels, but ax holds 1"):
        wave.plot(ax=plt.subplots()[1])
    with pytest.raises(InputError, match="reference of one field"):
        wave.plot(reference="x")
    with pytest.raises(InputError, match="y from 0 to 2"):
        plate.plot(at={"y": 3})


def test_a_reference_on_other_points_or_times_is_refused(heat):
    elsewhere = still(Grid(x=Axis(0, 1, 5)), "x")
    for method in (heat.error, heat.plot_error):
        with pytest.raises(InputError, match="same grid"):
            method(elsewhere)
    with pytest.raises(InputError, match="none of this result's times"):
        heat.plot(reference=still(heat.problem.grid, "x", (2, 3)))
