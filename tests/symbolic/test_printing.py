import pytest
from matplotlib.mathtext import MathTextParser

import compartments as cm
from compartments.models import sir
from compartments.symbolic.equations import equations_text
from compartments.symbolic.printing import latex_name


def test_equations_read_as_written():
    assert equations_text(sir._diagram).splitlines() == [
        "dS/dt = -I*S*beta/N",
        "dI/dt = I*S*beta/N - I*gamma",
        "dR/dt = I*gamma",
        "N = I + R + S",
    ]
    with pytest.raises(cm.CompartmentsError, match="Did you mean 'ode'"):
        equations_text(sir._diagram, kind="odes")


def test_a_notebook_typesets_them():
    assert r"\frac{d R}{dt} &= I\,\gamma" in sir.odes()._repr_latex_()
    assert r"R(t+1) &= R + I\,\gamma" in sir.difference_equations()._repr_latex_()


def test_a_compartment_without_flows_stands_still(draw):
    assert "dX/dt = 0" in repr(draw("S I X", "S>I: k").odes())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("lambda", r"\lambda"),
        ("β_1", r"\beta_{1}"),
        ("Lambda_h", r"\Lambda_{h}"),
        ("mu1_h", r"\mu_{1,h}"),
        ("local", r"\mathrm{local}"),  # sympy would read "cal" as an accent
        ("p_death", r"p_{\mathrm{death}}"),
        ("S[0-4]", r"S\mathrm{[0\text{-}4]}"),
        ("a$%b", r"\mathrm{a\$\%b}"),
        (r"\input{x}", r"\mathrm{\backslash{}input\{x\}}"),
        ("_x", r"\mathrm{\_x}"),
        ("Ré", r"\mathrm{R\text{é}}"),
        ("βh", r"\mathrm{{\beta}h}"),
    ],
)
def test_names_in_latex(name, expected):
    assert latex_name(name) == expected
    MathTextParser("path").parse(f"${expected.replace('{}', ' ')}$")
