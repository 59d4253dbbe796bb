"""Each refusal's advice, followed as a user would follow it, gives a right answer."""

# ruff: noqa: E501
import math
import re

import numpy as np
import pytest
from scipy.optimize import brentq

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    EvolutionError,
    Flux,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    Robin,
    VariationalTimeStepper,
    solve_classically,
)

RING = Grid(x=Axis(0, 2 * np.pi, 5))
X, H = RING.coordinates["x"], RING.axes["x"].spacing
# What the three-point stencil makes of sin(x)'s curvature.
CURVATURE = (2 * np.sin(H / 2) / H) ** 2


def rod(walls):
    return Grid(x=Axis(0, 1, 5, walls))


def solved(equations, initial="sin(x)", constants=None, grid=RING, stop=1, steps=1, **options):
    problem = PDEProblem(equations, grid, initial, (0, stop), constants)
    stepper = VariationalTimeStepper(num_timesteps=steps, **options)
    return stepper.evolve(problem).values("u", -1)


def refusal(*arguments, **options):
    with pytest.raises((InputError, EvolutionError)) as caught:
        solved(*arguments, **options)
    return str(caught.value)


def source(text, field="sin(x)", more=(), constants=None, **options):
    """Return the values of text in a field v, which stays as it is."""
    equations = [f"u_t = {text}", "v_t = 0", *more]
    return solved(equations, {"u": 0, "v": field}, constants, scheme="forward_euler", **options)


def refused_source(*arguments, **options):
    with pytest.raises((InputError, EvolutionError)) as caught:
        source(*arguments, **options)
    return str(caught.value)


V = 273 + 20 * np.sin(X)


def test_a_complex_kink_is_refused_with_all_its_arguments():
    assert "max(0, I*u + x) cannot" in refusal("u_t = max(x + I*u, 0)")
    assert "instead" not in refusal("u_t = floor(u)")


@pytest.mark.parametrize(("options", "width"), [({}, 4), ({"shots": 10**12, "seed": 1}, 8)])
@pytest.mark.parametrize(
    ("steep", "gentle", "truth"),
    [
        ("tanh(10*(v - 273))", "tanh((v - 273)/width)", lambda width: np.tanh((V - 273) / width)),
        ("log(v - 253)", "log(v - 253 + width)", lambda width: np.log(V - 253 + width)),
    ],
)
def test_a_steep_function_is_followed_once_widened(steep, gentle, truth, options, width):
    assert "a tenth of the range" in refused_source(steep, V, **options)
    values = source(gentle, V, constants={"width": width}, **options)
    assert values == pytest.approx(truth(width), abs=0.01 if options else 1e-6)


def test_a_point_source_has_unit_strength_either_way():
    message = refused_source("DiracDelta(x - 3)")
    assert "gradient" not in message
    gaussian = re.search(r"exp\(.*sqrt\(pi\)\)", message)[0]
    assert H * source(gaussian, constants={"x0": 3, "width": 2 * H}).sum() == pytest.approx(1)
    assert H * source("s", constants={"s": np.eye(32)[9] / H}).sum() == pytest.approx(1)


def test_noise_is_drawn_beforehand():
    message = refused_source("noise(t)")
    assert "deterministic" in message
    assert "gradient" not in message
    noise = np.random.default_rng(1).normal(size=32)
    assert source("noise", constants={"noise": noise}) == pytest.approx(noise)
    values = solved("u_t = a1*sin(t)", 0, {"a1": noise}, steps=8, scheme="rk4")
    assert values == pytest.approx(noise * (1 - np.cos(1)), abs=1e-6)


SLOPE, STEP = np.cos(X) * np.sin(H) / H, 1.0 + (X > 3)
DEEP = "sin(" * 30 + "x" + ")" * 30


@pytest.mark.parametrize(
    ("bad", "advice", "good", "options", "truth"),
    [
        ("grad(v)**2", "write a gradient out", "v_x**2", {}, SLOPE**2),
        ("div(v)", "diff(a, x)", "diff(v, x)", {}, SLOPE),
        ("where(x, 1, 2)", "Heaviside(x - x0)", "1 + (2 - 1)*Heaviside(x - 3)", {}, STEP),
        ("1 + (x > 3)", "Heaviside(x - a)", "1 + Heaviside(x - 3)", {}, STEP),
        ("log10(1 + x)", "log(x, 10)", "log(1 + x, 10)", {}, np.log10(1 + X)),
        ("cbrt(x)", "without arguments", "cbrt", {"constants": {"cbrt": np.cbrt}}, np.cbrt(X)),
        ("sinn(x)", "Did you mean 'sin'", "sin(x)", {}, np.sin(X)),
        ("v(x, t)", "v without arguments", "v", {}, np.sin(X)),
        ("x(1 + x)", "'x*(...)'", "x*(1 + x)", {}, X + X**2),
        ("2v", "with '*'", "2*v", {}, 2 * np.sin(X)),
        ("gamma*v", "constants={'gamma'", "gamma*v", {"constants": {"gamma": 2}}, 2 * np.sin(X)),
        ("a*v", "an equation of its own", "a*v", {"more": ["a = x"]}, X * np.sin(X)),
        ("diff(v)", "diff(u, x, 2)", "diff(v, x, 2)", {}, -CURVATURE * np.sin(X)),
        ("sin(x)**40", "(a**20)**2", "(sin(x)**20)**2", {}, np.sin(X) ** 40),
        ("v**40", "'w = a**20'", "w**2", {"more": ["w = v**20"]}, np.sin(X) ** 40),
        ("(v**20)**2", "intermediate", "w**2", {"more": ["w = v**20"]}, np.sin(X) ** 40),
        ("v + " * 1100 + "v", "'w = ...'", "2*w + v", {"more": ["w = " + "+v" * 550]}, 1101 * np.sin(X)),
        ("floor(exp(I*x))", "re(...)", "floor(re(exp(I*x)))", {}, np.floor(np.cos(X))),
        ("diff(sign(x - 3), x)", "tanh(", "diff(tanh((x - 3)/0.4), x)", {}, 2.5 / np.cosh((X - 3) / 0.4) ** 2),
        ("diff(sign(x - 3), x)", "array", "k_x", {"constants": {"k": STEP}}, (np.roll(STEP, -1) - np.roll(STEP, 1)) / (2 * H)),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)  # fmt: skip
def test_text_that_is_rewritten_as_advised_means_what_was_meant(bad, advice, good, options, truth):
    assert advice in refused_source(bad)
    assert source(good, **options) == pytest.approx(truth, abs=1e-7)


def test_a_coefficient_that_is_too_deep_to_read_or_differentiate_becomes_a_callable():
    def deep(x):
        for _ in range(30):
            x = np.sin(x)
        return x

    assert "callable" in refusal("u_t = 0", DEEP)
    assert solved("u_t = 0", "k", {"k": deep}) == pytest.approx(deep(X))
    assert "callable" in refused_source("diff(" + "tanh(x*" * 10 + "x" + ")" * 10 + ", x, 8)")
    assert source("diff(k, x, 8)", constants={"k": np.sin}) == pytest.approx(np.sin(X), abs=0.03)


@pytest.mark.parametrize(
    ("bad", "advice", "good", "initial", "truth"),
    [
        ("u_xx = -sin(x)", "'c_t = 0'", ["c_t = 0", "u_xx = -sin(x)"], {"c": 0}, 1 / CURVATURE),
        ("ut = -u", "underscore: u_t", "u_t = -u", "sin(x)", math.exp(-1)),
        ("u_ttt = -u", "['u_t = w', 'w_tt = ...']", ["u_t = w", "w_tt = -u"], {"u": "sin(x)", "w": "-sin(x)", "w_t": "sin(x)"}, math.exp(-1)),
        ("diff(2*u, t) = -u", "k*u_t", "2*u_t = -u", "sin(x)", math.exp(-0.5)),
        ("u_t - u_xxt = -u", "'u - u_xx = w'", ["w_t = -u", "u - u_xx = w"], {"w": "2*sin(x)"}, 2 / (1 + CURVATURE) * math.exp(-1 / (1 + CURVATURE))),
        (["c_t = 0", "u**3 = c**3"], "Solve it for u", ["c_t = 0", "u = c"], {"c": "sin(x)"}, 1),
        (["c_t = 0", "u = b + c", "b = u_xx"], "Substitute", ["c_t = 0", "u = u_xx + c"], {"c": "sin(x)"}, 1 / (1 + CURVATURE)),
        (["u_t = -u", "c_t = u_t"], "right-hand side", ["u_t = -u", "c_t = -u"], {"u": "sin(x)", "c": 0}, math.exp(-1)),
    ],
)  # fmt: skip
def test_equations_that_are_rearranged_as_advised_are_solved(bad, advice, good, initial, truth):
    assert advice in refusal(bad, initial)
    assert solved(good, initial, steps=10, scheme="rk4") == pytest.approx(
        truth * np.sin(X), abs=1e-5
    )


@pytest.mark.parametrize(
    "wall", [Neumann("-h*(u - 3)"), Dirichlet("3 - u_x/h"), Robin(1, 1, "6 - u"), Flux("h*(u - 3)")]
)
def test_a_wall_that_is_linear_in_its_field_is_offered_as_robins(wall):
    constants = {"h": 2, "D": 1}
    message = refusal("u_t = u_xx", 0, constants, rod((Dirichlet(0), wall)))
    assert "constants=" not in message
    a, b, value = re.search(r"Robin\((.*?), '?(.*?)'?, '(.*?)'\)", message).groups()
    grid = rod((Dirichlet(0), Robin(a, b, value)))
    # The line through 0 with u_x = -2*(u - 3) at x = 1.
    steady = solved("u_t = u_xx", 0, constants, grid, stop=1e9)
    assert steady == pytest.approx(2 * grid.coordinates["x"], abs=1e-6)


@pytest.mark.parametrize("wall", [Flux("u"), Robin(2, 1, "u"), Robin(1, 2, "u_x")])
def test_a_wall_whose_value_is_a_bare_name_is_offered_as_robins(wall):
    message = refusal("u_t = u_xx", 0, {"D": 1}, rod((Dirichlet(1), wall)))
    a, b, value = re.search(r"Robin\((.*?), '?(.*?)'?, '(.*?)'\)", message).groups()
    grid = rod((Dirichlet(1), Robin(a, b, value)))
    # The line through 1 with u_x = -u at x = 1.
    steady = solved("u_t = u_xx", 0, {"D": 1}, grid, stop=1e9)
    assert steady == pytest.approx(1 - grid.coordinates["x"] / 2, abs=1e-6)


def test_any_other_wall_becomes_a_source_in_the_edge_cell():
    for equations, initial, value in [
        ("u_t = u_xx", 1, "u**4"),
        (["u_t = u_xx", "v_t = 0"], {"u": 1, "v": 1}, "v"),
    ]:
        message = refusal(equations, initial, grid=rod((Dirichlet(1), Flux(value))))
        assert "'- edge*J'" in message
        assert "Robin" not in message
    grid, edge = rod((Dirichlet(1), Flux(0))), 32 * np.eye(32)[-1]
    steady = solved("u_t = u_xx - edge*u**4", 1, {"edge": edge}, grid, stop=3, steps=300)
    end = brentq(lambda u: 1 - u - u**4, 0, 1)
    assert steady == pytest.approx(1 + (end - 1) * grid.coordinates["x"], abs=5e-3)


def test_initial_data_writes_another_field_out():
    equations = ["u_t = 0", "v_t = 0"]
    assert "Write its formula out" in refusal(equations, {"v": "sin(x)", "u": "v_x"})
    assert solved(equations, {"v": "sin(x)", "u": "diff(sin(x), x)"}) == pytest.approx(np.cos(X))


def test_a_formula_among_the_equations_serves_initial_data_and_walls_too():
    assert "'k = 1 + x**2'" in refusal("u_t = k", constants={"k": "1 + x"})
    grid = rod(Dirichlet("k"))
    values = solved(["k = 1 + x", "u_t = k*u_xx"], "k*k_x", grid=grid)
    assert values == pytest.approx(1 + grid.coordinates["x"])


def test_a_constant_needs_no_equation():
    assert "remove its time derivative" in refusal(["u_t = k", "k_t = 0"], 0, {"k": X})
    assert solved("u_t = k", 0, {"k": X}) == pytest.approx(X)


def test_data_that_is_restated_as_advised_is_taken():
    grid = Grid(x=Axis(0, 1, 2), y=Axis(0, 1, 2))
    x, _ = np.broadcast_arrays(*grid.coordinates.values())
    assert "np.broadcast_arrays" in refusal("u_t = 0", grid.coordinates["x"], grid=grid)
    assert "grid.coordinates" in refusal("u_t = k", x, {"k": x[:, 0]}, grid)
    assert solved("u_t = k", x, {"k": grid.coordinates["x"]}, grid) == pytest.approx(2 * x)
    assert "NumPy" in refusal("u_t = 0", lambda x: math.sin(x))
    assert solved("u_t = 0", lambda x: np.sin(x)) == pytest.approx(np.sin(X))
    assert "move the axis" in refusal("u_t = 0", "1/x")
    assert solved("u_t = 0", "1/x", grid=Grid(x=Axis(1, 3, 1))) == pytest.approx([1, 0.5])


def test_a_callable_that_turns_complex_at_a_wall_says_so_throughout():
    def root(x):
        return np.emath.sqrt(x - 0.01)

    assert "adding 0j" in refusal("u_t = u_xx", 0, {"k": root}, rod(Dirichlet("k")))
    grid = rod(Dirichlet("k"))
    line = root(0) + (root(1) - root(0)) * grid.coordinates["x"]
    steady = solved("u_t = u_xx", 0, {"k": lambda x: root(x) + 0j}, grid, stop=1e9)
    assert steady == pytest.approx(line, abs=1e-6)


def test_a_robin_end_that_a_grid_cannot_hold_is_held_by_a_finer_one():
    walls = (Robin(8, 1, 9), Dirichlet(2))
    assert "refine" in refusal("u_t = u_xx", "1 + x", grid=Grid(x=Axis(0, 1, 2, walls)))
    problem = PDEProblem("u_t = u_xx", rod(walls), "1 + x", (0, 1e-3))
    assert solve_classically(problem, num_timesteps=1).error("1 + x") < 1e-12


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("abs(x - 3)", np.sign(X - 3)),
        ("abs(log(x + 0.5))", np.sign(X - 0.5) / (X + 0.5)),
        ("abs(sqrt(x + 1) - 2)", np.sign(X - 3) / (2 * np.sqrt(X + 1))),
        ("abs(exp(I*x) + 2)", -2 * np.sin(X) / np.abs(np.exp(1j * X) + 2)),
        ("max(log(x + 0.5), 0) + min(x, 3, 7)", (X > 0.5) / (X + 0.5) + (X < 3)),
        ("heaviside(t - 5)*x + heaviside(t + 5)*x", np.ones(32)),
        ("re(sqrt(x + 1)) + im(I*conj(log(x + 1)))", 0.5 / np.sqrt(X + 1) + 1 / (X + 1)),
    ],
)
def test_a_kink_in_a_coefficient_has_a_slope(text, truth):
    assert source(f"diff({text}, x)") == pytest.approx(truth, abs=1e-9)
