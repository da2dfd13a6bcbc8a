import builtins
import math

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fem_adjoint.errors import InputError
from fem_adjoint.files.formulas import FLOAT_OPERATIONS, parse_formula

VALUES = {"x": 0.7, "k": -1.5}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-x", 2**-0.7),
        ("1 - x - k", 1.8),
        ("1 / x / k", 1 / 0.7 / -1.5),
        ("0 < x < 0.5", 0),
        ("(x > 0) + (k < 0)", 2),
        ("x > 1 or not k > 0 and x", 1),
        ("where(k < 0, 3, 4) * sign(k) * abs(k)", -4.5),
        ("max(k, 0, x) + min(k, x)", -0.8),
        ("hypot(x, k) + atan2(k, x)", math.hypot(0.7, 1.5) + math.atan2(-1.5, 0.7)),
        ("log10(x) + log2(x) + ln(x) + erf(x)", math.log10(0.7) + math.log2(0.7) + math.log(0.7) + math.erf(0.7)),
        ("ricker(x, 0.5)", (1 - 2 * (0.35 * math.pi) ** 2) * math.exp(-((0.35 * math.pi) ** 2))),
        pytest.param("+".join(["x"] * 3000), 2100, id="long sum"),
    ],
)
def test_values(text, value):
    assert parse_formula(text).to_numpy(VALUES) == pytest.approx(value)
    assert parse_formula(text).evaluate(VALUES, FLOAT_OPERATIONS) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 x", r"operator such as \* is missing"),
        ("1,5", "decimals take a point"),
        ("exp(x", r"'\)' is missing"),
        ("epx(x)", "did you mean 'exp'"),
        ("atan2(x)", "takes 2"),
        ("", "ends too soon"),
        ("x + log(-1)", "NaN"),
        ("9^9^9", "infinity"),
        pytest.param("x" + " " * 10_000, "limit is 10,000", id="long"),
        pytest.param("(" * 4000 + "x" + ")" * 4000, "limit is 64", id="brackets"),
        pytest.param("-" * 4000 + "x", "limit is 64", id="signs"),
        pytest.param("x*" * 4000 + "x", "limit is 64", id="products"),
    ],
)
def test_mistakes_and_limits_are_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text)


@pytest.mark.parametrize(
    "text", ["__import__('os')", "x.real", "eval(x)", "open(x)", "[x][0]", "(lambda: 1)()", "x; k", "x if k else 1"]
)
def test_python_is_not_a_formula(text):
    with pytest.raises(InputError):
        parse_formula(text)


def test_formulas_never_reach_pythons_evaluator(monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("eval", "exec", "compile"):
            patch.delattr(builtins, name)
        formula = parse_formula("__builtins__ * exp(0) + 2")
        value = formula.evaluate({"__builtins__": 3.0}, FLOAT_OPERATIONS)
    assert value == 5 and formula.names == {"__builtins__"}


def combined(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from(["+", " - ", "*", " / ", "**"]), parts).map("".join),
        st.builds(str.format, st.sampled_from(["({})", "-{}", "sin({})", "exp({})", "abs({})"]), parts),
        st.builds(str.format, st.sampled_from(["max({}, {})", "(1.0 * ({} < {}))"]), parts, parts),
    )


@seeded
@given(st.recursive(st.sampled_from(["x", "k", "2.", ".5", "3e-1", "pi"]), combined, max_leaves=10))
def test_precedence_is_pythons(text):
    try:
        expected = eval(text, vars(math) | VALUES)
        formula = parse_formula(text)
        value = formula.evaluate(VALUES, FLOAT_OPERATIONS)
    except (ArithmeticError, TypeError, ValueError):
        assume(False)
    assert value == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert formula.to_numpy(VALUES) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@seeded
@given(st.lists(st.sampled_from([*"x1.e+-*/^(),<= _'[²٣", "**", "exp(", "min(", " not ", " and "])).map("".join))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        formula = parse_formula(text)
    except InputError:
        return
    assert formula.to_numpy(dict.fromkeys(formula.names, 0.5)).shape == ()
