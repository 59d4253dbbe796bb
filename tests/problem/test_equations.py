import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_numpy import divergence, first, second, shift

from qiskit_qvpde import Axis, Grid, InputError, PDEProblem, solve_classically

GRID = Grid(x=Axis(0, 2 * np.pi, 4))
X, H = GRID.coordinates["x"], GRID.axes["x"].spacing
U = 2 + np.sin(X) + 0.3 * np.cos(2 * X)


def rate(equations, constants=None, field="u"):
    problem = PDEProblem(equations, GRID, {field: U}, (1, 1.0001), constants)
    values = solve_classically(problem, num_timesteps=1, scheme="forward_euler").values(field)
    return (values[1] - values[0]) / 0.0001


def refusal(equations, **options):
    with pytest.raises(InputError) as caught:
        PDEProblem(equations, GRID, "sin(x)", (0, 1), **options)
    assert isinstance(caught.value, ValueError)
    return str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        "u_t = 0.5*u_xx - u_x**2",
        "u_t = u_xx/2 - u_x^2",
        "u_t = 0.5·u_xx − u_x²",
        "diff(u, t) = diff(u, x, 2)/2 - diff(u, x)**2",
        "u_t + u_x*u_x = laplace(u)/2",
        "0 = 2*u_t - diff(u, x, x) + 2*u_x**2",
        "\ufeff uₜ\u00a0==\t5e-1 × ∇²u – (uₓ)²\n",
        "u_xx*2⁻¹ = u_t - -u_x**2",
        "u_t = diff(0.5*u_x, x) - abs(u_x)**2",
        ["u_t = u_xx/2 - w**2", "u_x = w"],
        ["k = 1/2", "w - u_x = 0", "u_t = k*u_xx - w*u_x"],
    ],
)
def test_every_spelling_gives_the_same_rate(text):
    assert rate(text) == pytest.approx(0.5 * second(U, H) - first(U, H) ** 2, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("-u**2", -(U**2)),
        ("2**-1*u", U / 2),
        ("u*2**3**2/512", U),
        ("1/2/2*u", U / 4),
        ("diff(u**4, x, 2)", second(U**4, H)),
        (
            "diff(cos(x)*u*u_x, x)",
            divergence(np.cos(X + H / 2) * (U + shift(U, 1)) / 2 * (shift(U, 1) - U) / H, H),
        ),
        ("u_xxx + u_xxxx", first(second(U, H), H) + second(second(U, H), H)),
        ("diff(x**2, x) + t*max(sin(x), 0)", 2 * X + np.maximum(np.sin(X), 0)),
        ("sqrt(u) + 2**u + log(u, 10)", np.sqrt(U) + 2**U + np.log10(U)),
        ("(u + u_x)**3", (U + first(U, H)) ** 3),
        ("re(I*u) + im(I*u) + conj(u)", 2 * U),
    ],
)
def test_text_means_what_it_means_in_python(text, truth):
    assert rate(f"u_t = {text}") == pytest.approx(truth, abs=1e-8)


def test_the_users_names_hide_built_in_ones():
    constants = {"E": 3, "gamma": 2, "sigma_x": 5, "lambda": 7, "n": 2}
    text = "I_t = E*gamma*sigma_x*lambda*diff(I, x, n)"
    assert rate(text, constants, "I") == pytest.approx(210 * second(U, H))


def test_the_time_derivative_may_carry_a_coefficient():
    assert rate("(2 + cos(x))*u*u_t = 1") == pytest.approx(1 / ((2 + np.cos(X)) * U))


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 3), st.integers(0, 2)), max_size=4))
def test_any_polynomial_in_the_field_and_its_slope(terms):
    text = " + ".join(["0", *(f"({c})*u^{p}*u_x^{q}" for c, p, q in terms)])
    truth = sum((c * U**p * first(U, H) ** q for c, p, q in terms), np.zeros(16))
    assert rate(f"u_t = {text}") == pytest.approx(truth, abs=1e-7)


@given(
    st.lists(
        st.sampled_from(
            [
                *[
                    "u",
                    "x",
                    "t",
                    "(",
                    ")",
                    "+",
                    "-",
                    "*",
                    "/",
                    "^",
                    ",",
                    "=",
                    "2",
                    "0",
                    ".",
                    "sin",
                    "diff",
                    "abs",
                    "u_x",
                    "²",
                    "I",
                ],
                " ",
            ]
        )
    )
)
def test_any_text_is_read_or_refused_with_our_own_error(tokens):
    try:
        problem = PDEProblem("u_t = " + "".join(tokens), GRID, "1", (0, 1))
    except InputError as error:
        message = str(error)
    else:
        message = problem._repr_latex_()
    assert message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("u_t = nu*u_xx", "Unknown name 'nu'"),
        (["w = a*u_x", "u_t = w"], "Unknown name 'a'"),
        ("u_t = u_yy", "no such axis"),
        ("u_t = diff(u, y)", "no such axis"),
        ("u_t = sinn(u)", "Did you mean 'sin'"),
        ("u_t = 2u", "operator is missing"),
        ("u_t = (u", "never closed"),
        ("u_t = u +", "Bad syntax"),
        ("u_t + u_x", "'='"),
        ("u_t = __import__('os')", "no meaning"),
        ("u_t = u.real", "no meaning"),
        ("u_t = sin(u, u)", "argument"),
        ("u_t = u/0", "divides by zero"),
        ("u = u_xx", "No equation has a time derivative"),
        ("u_ttt = u_xx", "['u_t = w', 'w_tt = ...']"),
        ("diff(u, t, 3) = u_xx", "system"),
        ("u_t - u_xxt = u_x", "mixed derivatives"),
        ("u_t**2 = u", "linearly"),
        ("u_t = u_t + u", "one time derivative"),
        ("u_t = u_" + "x" * 40, "limit"),
        ("u_t = abs(I*u)", "abs(I*u) cannot be compiled"),
        ("u_t = floor(u)", "floor may act only on the coordinates"),
        (["u_t = w", "w**2 = u"], "must be linear"),
        (["u_t = a", "a = b + u", "b = a_x"], "circle"),
        (["u_t = u", "u_t = u_x"], "two equations"),
        (["u_t = u", "u = u_x"], "no new field"),
        ("u_t = " + "u + " * 2000 + "u", "limit on length"),
        ("u_t = " + "(" * 500 + "u" + ")" * 500, "limit on nesting"),
        ("u_t = " + "-" * 500 + "u", "limit on nesting"),
        ("u_t = u**1000000", "exponent"),
        ("u_t = (u**30)**30", "exponent"),
        ("u_t = 9**9**9**9*u", "exponent"),
        ("u_t = diff(u, x, 10**9)", "limit"),
        ("u_t = (1 + u + u_x + u_xx + u_xxx)**30", "256 terms"),
        ("u_t = diff(" + "tanh(x*" * 10 + "x" + ")" * 10 + ", x, 8)", "limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_is_refused_with_its_cause(text, cause):
    assert cause in refusal(text)


def test_an_error_points_at_its_place():
    *_, text, caret = refusal("u_t = u_xx + kappa*u").splitlines()
    assert text[caret.index("^") :].startswith("kappa")


def test_a_field_is_complex_only_where_its_equation_or_data_is():
    equations = ["I*z_t = -z_xx + p*z", "p = abs(z)**2", "u_t = p + v", "v_t = 0", "w_t = u"]
    problem = PDEProblem(equations, GRID, {"z": "1", "u": 0, "v": "1", "w": "I"}, (0, 0.1))
    result = solve_classically(problem, num_timesteps=2)
    assert [name for name in problem.fields if np.iscomplexobj(result.values(name))] == ["z", "w"]
