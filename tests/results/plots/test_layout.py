"""What makes a picture fit to print: free data, labels, shared scales and resolution."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper, solve_classically
from qiskit_qvpde._results.plots.canvas import symbol


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_a_legend_covers_no_panel_and_stays_on_the_page(heat, layout):
    figure, axes = plt.subplots(1, 3, figsize=(12, 3), layout=layout)
    heat.plot(reference=heat, ax=axes[0])
    heat.plot_error("exp(-t)*sin(x)", ax=axes[1])
    heat.plot_residuals(ax=axes[2])
    figure.draw_without_rendering()
    for box in (ax.get_legend().get_window_extent() for ax in axes):
        assert not any(box.overlaps(ax.get_window_extent()) for ax in axes)
        assert box.x1 <= figure.bbox.x1


def test_a_panel_makes_room_for_its_legend_once(heat):
    ax = heat.plot(step=0, ax=plt.subplots()[1])
    width = ax.get_position().width
    assert heat.plot(step=1, ax=ax).get_position().width == width


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("chi", "χ"),
        ("Hx", "Hx"),
        ("phi2", "φ₂"),
        ("f_x", "∂[x]f"),
        ("psi_xxy", "∂[x]²∂[y]ψ"),
        ("sigma_a", "σ[a]"),
        ("u*u_x**2", "u·∂[x]u²"),
        ("exp(-eta)", "exp(-η)"),
        ("u**0.5", "u^0.5"),
    ],
)
def test_names_are_typeset(name, text):
    typeset = symbol(name, ("x", "y"))
    assert typeset == text.replace("[", r"$_\mathregular{").replace("]", "}$")
    assert plt.figure().text(0, 0, typeset).get_window_extent().width > 0


def test_a_derivatives_state_is_named_as_one():
    problem = PDEProblem("f_t = f_x**2", Grid(x=Axis(0, 2 * np.pi, 4)), "sin(x)", (0, 0.01))
    result = VariationalTimeStepper(num_timesteps=1, scheme="forward_euler").evolve(problem)
    assert symbol("f_x", "x") in [line.get_label() for line in result.plot_residuals().lines]


def test_compared_panels_share_one_labelled_colour_bar(plate):
    def bars(axes):
        return [[bar.get_ylabel() for bar in ax.child_axes] for ax in axes]

    assert bars(plate.plot(step=[0, 1, 2])) == [[], [], ["u"]]
    assert bars(plate.plot(reference="x")) == [[], ["u"], ["difference"]]
    assert bars([plate.plot_spacetime()]) == [["u"]]


def test_rounding_at_the_start_does_not_flatten_an_error_curve(heat):
    ax = heat.plot_error(solve_classically(heat.problem, num_timesteps=40))
    errors, (low, high) = ax.lines[0].get_ydata()[1:], ax.get_ylim()
    assert errors.min() / 10 < low < errors.min() < errors.max() < high


def test_a_new_figure_is_sharp_unless_the_user_chose_a_resolution(heat):
    assert heat.plot().figure.dpi == 150
    with plt.rc_context({"figure.dpi": 72}):
        assert heat.plot().figure.dpi == 72
