import contextlib
import math
import pickle

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from compartments import CompartmentsError
from compartments.language.evaluate import evaluate
from compartments.language.expressions import as_expression
from compartments.language.functions import WRITTEN
from compartments.language.parser import parse_call, parse_expression


def value(text, **names):
    return float(evaluate(parse_expression(text), names))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3**2", 512),
        ("2^-1", 0.5),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("1_000 × .5 − 1e2", 400),
        ("logistic(log(3))", 0.75),
        ("cos(pi) + max(1, exp(0) + 1)", 1),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


def test_no_name_is_special():
    names = ["S", "E", "I", "N", "Q", "beta", "gamma", "lambda", "β", "R₀", "pi", "__import__"]
    assert [parse_expression(name) for name in names] == list(map(sympy.Symbol, names))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta *", "ends too early"),
        ("beta I", "operator is missing"),
        ("beta * I²", r"I\^2"),
        ("a.b", "not allowed"),
        ("epx(1)", "Did you mean 'exp'"),
        ("x / 0", "division by zero"),
        ("x * sqrt(-1)", "not real"),
        ("9^9^9", "exponent"),
        ("(x^1000)^1000", "exponent"),
        ("exp(10^17 * log(3))", "too large"),
        ("exp(10^17 * log(3 * x))", "too large"),
        pytest.param("*".join(["10^300"] * 2500), "too large", id="long product"),
        pytest.param("(" * 60 + "x" + ")" * 60, "nested", id="deep"),
        pytest.param("x+" * 20_000 + "x", "above the limit", id="long"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(CompartmentsError, match=message):
        parse_expression(text)


@pytest.mark.parametrize("inner", ["1", "x"])
@pytest.mark.parametrize(
    ("layer", "step"),
    [
        ("exp(-{})", lambda x: math.exp(-x)),
        ("tanh({})", math.tanh),
        ("cos(1 + {} / 2)", lambda x: math.cos(1 + x / 2)),
        ("1 / log(3 + {})", lambda x: 1 / math.log(3 + x)),
    ],
)
def test_layers_that_would_take_sympy_hours(inner, layer, step):
    text, expected = inner, 1.0
    for _ in range(22):
        text, expected = layer.format(text), step(expected)
    assert value(text, x=1.0) == pytest.approx(expected)


def test_tanh_differentiates_prints_and_pickles():
    tanh = parse_expression("tanh(2 * x)")
    assert float(tanh.diff("x").subs("x", 0.3)) == pytest.approx(2 / math.cosh(0.6) ** 2)
    assert pickle.loads(pickle.dumps(tanh)) == as_expression(tanh) == tanh


def test_calls():
    assert parse_call("Gamma(2, rate=1 / (a + 1))") == ("Gamma", ["2"], {"rate": "1 / (a + 1)"})
    for text in ("", "2(3)", "Gamma(a=1, 2)", "Gamma(a=1, a=2)", "Gamma(1"):
        with pytest.raises(CompartmentsError):
            parse_call(text)


# Pairs of a text and its value at x = 0.7, the value being worked out by Python.
OPERATIONS = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "sin({}) * {}": lambda a, b: math.sin(a) * b,
    "{} / (1 + ({})^2)": lambda a, b: a / (1 + b**2),
    "min({}, -{})": lambda a, b: min(a, -b),
    "tanh({}) * abs({})": lambda a, b: math.tanh(a) * abs(b),
}
TREES = st.recursive(
    st.sampled_from([("x", 0.7), ("2", 2), ("0.3", 0.3), ("0", 0)]),
    lambda trees: st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), OPERATIONS[form](a[1], b[1])),
        st.sampled_from(list(OPERATIONS)), trees, trees,
    ),
    max_leaves=8,
)  # fmt: skip


@given(TREES)
def test_values_agree_with_python(tree):
    text, expected = tree
    assert value(text, x=0.7) == pytest.approx(expected, abs=1e-9)


PIECES = [*(f"{name}(" for name in WRITTEN), *"xy012.e_`=,,+-*/^()))", "1e308", "pi", "10^17"]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=10).map("".join) | st.text(max_size=8))
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(CompartmentsError):
        assert not parse_expression(text).has(sympy.I, sympy.nan, sympy.zoo, sympy.oo)
    with contextlib.suppress(CompartmentsError):
        assert parse_call(text).name in text
