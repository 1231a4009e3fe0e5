import numpy as np
import pytest
import sympy

import compartments as cm
from compartments.language.expressions import as_expression
from compartments.models import ross_macdonald, seir, sir
from compartments.plots.elasticities import plot_elasticities
from compartments.symbolic.reproduction import effective_reproduction_number

MALARIA = {"a": 0.25, "b": 0.2, "c": 0.3, "r": 0.01, "mu": 0.12}
SIZES = {"S_h": 1000, "S_v": 4000}
VACCINE = "> S = (1-p)*mu; > V = p*mu; S>I: b*I; V>I: e*b*I; I>: g; *>: mu"


def at(expression, values):
    return float(expression.xreplace({sympy.Symbol(k): sympy.Float(v) for k, v in values.items()}))


def test_growth_and_doubling():
    values = {"beta": 0.9, "sigma": 0.2, "gamma": 0.3}
    rate = seir.growth_rate(values)
    assert (1 + rate / 0.2) * (1 + rate / 0.3) == pytest.approx(3)  # Lotka's equation
    assert at(seir.growth_rate(), values) == pytest.approx(rate)
    assert at(seir.doubling_time(), values) == pytest.approx(np.log(2) / rate)
    times = sir.doubling_time({"beta": [0.1, 0.2, 0.3], "gamma": 0.2})
    assert times == pytest.approx([np.inf, np.inf, np.log(2) / 0.1])


def test_a_cubic_growth_rate_asks_for_numbers(draw):
    model = draw("S A B C", "S>A: b*C; A>B: g; B>C: g; C>: g")
    with pytest.raises(cm.CompartmentsError, match=r"degree 3.*values"):
        model.growth_rate(initial={"S": 1})
    assert model.growth_rate({"b": 8, "g": 1}, initial={"S": 1}) == pytest.approx(1)


def test_type_reproduction_numbers(draw):
    number = ross_macdonald.type_reproduction_number("I_v", MALARIA, initial=SIZES)
    assert number == pytest.approx(12.5)
    model = draw("S I T J", "S>I: a*I + b*J; T>J: c*I + d*J; I>S: 1; J>T: 1")
    initial, values = {"S": 1, "T": 1}, {"a": 0.5, "b": 2, "c": 3, "d": 0.25}
    assert model.type_reproduction_number("I", initial=initial) == as_expression("a + b*c/(1-d)")
    assert model.type_reproduction_number(["I"], values, initial=initial) == pytest.approx(8.5)
    both = model.type_reproduction_number(["I", "J"], values, initial=initial)
    assert both == model.r0_value(values, initial=initial)
    with pytest.raises(cm.CompartmentsError, match="other types keep the infection going"):
        model.type_reproduction_number("I", values | {"d": 1.5}, initial=initial)
    with pytest.raises(cm.CompartmentsError, match="choose from 'E'"):
        seir.type_reproduction_number("I")


@pytest.mark.parametrize(
    "lines",
    [
        VACCINE,
        "> S = mu; > V = p; S>I: b*I; I>: g; V>J: e*J; *>: mu",
        VACCINE + "; V>J: I+J; J>I: 1",
    ],
    ids=["one type", "two strains", "two types"],
)
def test_elasticities_agree_as_formulas_and_numbers(draw, lines):
    model = draw("S V I J", lines)
    values = {"p": 0.4, "mu": 0.1, "b": 2, "e": 0.3, "g": 0.5}
    numbers, formulas = model.elasticities(values), model.elasticities()
    assert list(map(abs, numbers.values())) == sorted(map(abs, numbers.values()), reverse=True)
    assert {k: at(v, values) for k, v in formulas.items()} == pytest.approx(numbers, abs=1e-7)


def test_elasticities_of_a_square_root():
    found = ross_macdonald.elasticities(MALARIA, initial=SIZES)
    assert found == pytest.approx({"a": 1, "b": 0.5, "c": 0.5, "r": -0.5, "mu": -0.5})


def test_elasticities_follow_defaults_that_are_formulas(draw):
    model = draw("S I", "S>I: b*I/(S+I); I>S: g", {"b": "R_0 * g", "R_0": 2, "g": 0.1})
    assert model.elasticities({}) == {"R_0": 1, "g": 0}


def test_an_elasticity_that_does_not_exist_is_nan(draw):
    model = draw("S I", "> S = B*(S+I); S>I: b*I; *>: mu")
    with pytest.warns(cm.CompartmentsWarning, match="'B', 'mu' changes a little"):
        found = model.elasticities({"B": 0.1, "mu": 0.1, "b": 1}, initial={"S": 5})
    assert found["b"] == 1 and np.isnan(found["B"])


def test_the_figure_draws_each_number_and_keeps_names_as_text():
    axes = plot_elasticities({"a": 0.2, "$b^$": -0.9, "c": np.nan}).axes[0]
    axes.figure.canvas.draw()
    assert [bar.get_width() for bar in axes.patches] == [-0.9, 0.2, 0]
    assert [text.get_text() for text in axes.texts] == ["−0.9", "+0.2", "undefined"]
    with pytest.raises(cm.CompartmentsError, match="values"):
        plot_elasticities({"a": sympy.Symbol("a")})


def test_critical_coverage(draw):
    model, values = draw("S V I", VACCINE), {"mu": 0.1, "b": 2, "e": 0.1, "g": 0.4}
    expected = as_expression("(1 - (g + mu)/b)/(1 - e)")
    assert sympy.cancel(model.critical_value("p") - expected) == 0
    assert model.critical_value("p", values) == pytest.approx(0.75 / 0.9, rel=1e-10)
    with pytest.raises(cm.CompartmentsError, match="no value of p from 0 to 1 makes"):
        model.critical_value("p", values | {"e": 0.5})
    with pytest.raises(cm.CompartmentsError, match="'g' has no value"):
        model.critical_value("p", {"mu": 0.1, "b": 2, "e": 0.1})
    with pytest.raises(cm.CompartmentsError, match="unknown parameter 'q'"):
        model.critical_value("q", values)


def test_critical_values_under_a_root(draw):
    found = ross_macdonald.critical_value("a", MALARIA, initial=SIZES)
    assert found == pytest.approx(0.25 / np.sqrt(12.5))
    assert at(ross_macdonald.critical_value("a", initial=SIZES), MALARIA) == pytest.approx(found)
    model = draw("S I T J", "S>I: a*I + b*J; T>J: c*I + d*J; I>S: 1; J>T: 1")
    formula = model.critical_value("b", initial={"S": 1, "T": 1})
    assert sympy.cancel(formula - as_expression("(1-a)*(1-d)/c")) == 0


def test_two_critical_values_are_both_named(draw):
    model = draw("S I", "S>I: 5*v*I/(S+I); I>S: 4 + v^2")  # virulence, with a trade-off
    with pytest.raises(cm.CompartmentsError, match=r"several values of v: 1.0, 4.0"):
        model.critical_value("v", {})
    assert model.critical_value("v", between=(2, 10)) == pytest.approx(4)


def test_the_effective_number_counts_the_infected_in_each_groups_size(draw):
    lines = "S>I: a*I/(S+I) + b*J/(T+J); T>J: b*I/(S+I) + a*J/(T+J); I>S: g; J>T: g"
    states = {"S": 30, "I": 70, "T": 150, "J": [50, -1e-12]}
    values = {"a": 2, "b": 1, "g": 0.5}
    found = effective_reproduction_number(draw("S I T J", lines)._diagram, values, states)
    for number, size in zip(found, (200, 150), strict=True):
        matrix = np.array([[30 * 2 / 100, 30 / size], [150 / 100, 150 * 2 / size]]) / 0.5
        assert number == pytest.approx(max(np.linalg.eigvals(matrix)))


def test_the_effective_number_follows_time_caps_and_saturation(draw):
    model = draw("S I", "S>I: exp(-t)*(1 - exp(-b*I)); I> = min(I, beds)")
    values, states = {"b": 0.01, "beds": 5, "t": [0, 1, 2]}, {"S": 200, "I": [0, 2, 20]}
    expected = [2, 200 * (1 - np.exp(-0.02)) / 2 / np.e, 200 * (1 - np.exp(-0.2)) / 5 / np.e**2]
    assert effective_reproduction_number(model._diagram, values, states) == pytest.approx(expected)


STEP = "(1 + abs(x - {0})/(x - {0}))/2"


@pytest.mark.parametrize("between", [None, (0, 3)])
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("0.5 + 2*" + STEP.format(0.4321), "jumps from 0.5 to 2.5 at x = 0.4321"),
        ("2.5 - 2*" + STEP.format(0.3), "jumps from 2.5 to 0.5 at x = 0.3"),
        ("0.999 + 0.002*" + STEP.format(1.77), "jumps from 0.999 to 1.001 at x = 1.77"),
        ("0.5 + max(0, 1 + 1/(x - 0.77))*" + STEP.format(0.77), "pole.*x = 0.77"),
        ("(0.5 + 2*" + STEP.format(1.5) + ") + 0.1*min(sqrt((x - 1)*(x - 2)), 1)", "not exist"),
    ],
)
def test_a_jump_across_one_is_no_threshold(draw, rate, message, between):
    model = draw("S I", f"S>I: ({rate})*I/(S+I); I>S: 1")
    with pytest.raises(cm.CompartmentsError, match=f"no value of x.*{message}"):
        model.critical_value("x", {}, between=between)


def test_r0_jumps_where_the_hosts_come_to_rest_elsewhere(draw):
    rivals = "> A = A; A>: A + 2*B; > B = B; B>: B + 2*A"
    model = draw("A B I", rivals + "; A>I: I/2; B>I: 3*I; I>: 1")
    with pytest.raises(cm.CompartmentsError, match=r"jumps from 0\.5 to 3 at x = 0\.37"):
        model.critical_value("x", {"x": 1}, between=(0.1, 1), initial={"A": 0.37, "B": "x"})


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("S>I: 2*logistic(1e7*(x - 0.4321))*I/(S+I); I>S: 1", 0.4321),  # steep, but no jump
        ("S>I: 0.01*I/(S+I); I>S: 0.47; > I = x*I", 0.46),  # just short of a pole
    ],
)
def test_thresholds_that_are_hard_to_see(draw, lines, expected):
    assert draw("S I", lines).critical_value("x", {}) == pytest.approx(expected)


def test_no_formula_for_a_threshold_at_which_the_hosts_have_been_displaced(draw):
    rivals = "> A = a*A; A>: A + B; > B = B; B>: A + B; A>I: b*I; B>I: I/2; I>: 1"
    model = draw("A B I", rivals, {"a": 2, "b": 3})
    assert str(model.critical_value("b")) == "1/a"
    with pytest.raises(cm.CompartmentsError, match="gives way to another"):
        model.critical_value("a")


def test_a_threshold_beside_a_jump(draw):
    model = draw("S I", f"S>I: x*(1 - {STEP.format(2.5)})*I/(S+I)/1.5; I>S: 1")
    with pytest.warns(cm.CompartmentsWarning, match=r"jumps from 1\.667 to 0 at x = 2\.5"):
        assert model.critical_value("x", {}) == pytest.approx(1.5)


@pytest.mark.parametrize("peak", [0.37, 17, 25, 640])
@pytest.mark.parametrize("shape", ["1.02*bump", "2 - 1.02*bump", "x/peak/2*(1 + 1.2*bump)"])
def test_every_crossing_around_an_optimum_is_named(draw, peak, shape):
    bump = "exp(-40*(x/peak - 1)^2)"
    model = draw("S I", f"S>I: ({shape})*I/(S+I); I>S: 1", bump=bump, peak=str(peak))
    grid = peak * np.linspace(0.5, 3.001, 5001)
    above = model.r0_value({"x": grid}, initial={"S": 1}) > 1
    with pytest.raises(cm.CompartmentsError, match="several values") as caught:
        model.critical_value("x", {})
    named = str(caught.value).split(": ")[1].split(". Choose")[0].split(", ")
    assert list(map(float, named)) == pytest.approx(grid[1:][np.diff(above)], rel=2e-3)


def test_no_threshold_for_the_amplitude_of_a_season(draw):
    model = draw("S I", "S>I: 2*(1 + a*cos(t))*I/(S+I); I>S: 1")
    with pytest.raises(cm.CompartmentsError, match="changes with time"):
        model.critical_value("a", {})
