import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_qvpde._compiler.jets import partial_derivative

U, V = sympy.symbols("u v")
EXPRESSIONS = st.recursive(
    st.sampled_from([U, V, U - 3, 2 * V]),
    lambda inner: st.one_of(
        st.builds(sympy.Add, inner, inner),
        st.builds(sympy.Mul, inner, inner),
        st.builds(sympy.Pow, inner, st.sampled_from([-2, 2, 3, sympy.S.Half])),
        st.builds(sympy.sin, inner),
    ),
    max_leaves=6,
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(EXPRESSIONS)
def test_it_writes_what_sympy_does(expression):
    assert partial_derivative(expression, U) == expression.diff(U)
