import pickle

import networkx as nx
import pytest
import sympy

import compartments as cm
from compartments import models

RECOVERY = cm.Flow("I", "R", rate="gamma")


@pytest.mark.parametrize("name", models.__all__)
def test_a_model_survives_its_file_its_graph_and_pickling(name, tmp_path):
    model = getattr(models, name)
    model.save(tmp_path / "model.toml")
    assert cm.load_model(tmp_path / "model.toml") == model
    assert cm.Model.from_networkx(model.to_networkx()) == model
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_users_own_graph_keeps_its_parallel_edges():
    graph = nx.MultiDiGraph()
    graph.add_edge("I", "R", rate="a", colour="red")
    graph.add_edge("I", "R", total="b * I")
    graph.add_edge("(outside)", "I", total=3)
    a, b, I = sympy.symbols("a b I")
    assert sympy.expand(cm.Model.from_networkx(graph).odes()["I"] - (3 - (a + b) * I)) == 0


def test_sympy_objects_serve_as_text_does():
    gamma, I = sympy.symbols("gamma I", positive=True)
    flow = cm.Flow("I", "R", total=sympy.Min(gamma * I, 5) * sympy.exp(-gamma))
    assert flow.expression == cm.Flow("I", "R", total="min(gamma*I, 5) * exp(-gamma)").expression


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: cm.Model(["I", "Rec"], [cm.Flow("I", "Recc", rate=1)]), "I -> Recc.*mean 'Rec'"),
        (lambda: cm.Model(["I", "R", "I"], [RECOVERY]), "'I' is declared 2 times"),
        (lambda: cm.Model("IR", [RECOVERY]), "must be a list"),
        (lambda: cm.Model(["I", "R", "t"], [RECOVERY]), "'t' is time"),
        (lambda: cm.Model(["I", "R"], [RECOVERY], parameters={"gama": 1}), "mean 'gamma'"),
        (lambda: cm.Model(["I", "R"], [RECOVERY], definitions={"a": "b", "b": "a"}), "itself"),
        (lambda: cm.Model(["S", "V"], [cm.Flow("S", "V", total="doses")]), r"min\(doses, S\)"),
        (lambda: cm.Model(["I", "R"], [cm.Flow("I", "R", rate="k", name="k")]), "names a flow"),
        (lambda: cm.Model.from_networkx(nx.Graph([("I", "R")])), "direction"),
        (lambda: cm.Flow(None, None, total=1), "moves nothing"),
        (lambda: cm.Flow(None, "S", rate=1), "Give total"),
        (lambda: cm.Flow("S", "I"), "either rate"),
        (lambda: cm.Flow("S", "I", rate="beta I"), "S -> I: an operator is missing"),
        (lambda: cm.Flow("S", "I", rate="__import__('os').system('x')"), "unknown function"),
        (lambda: cm.Flow("S", "I", rate=sympy.I), "sympy.Symbol"),
        (lambda: cm.Flow("S", "I", rate=sympy.besselj(0, sympy.Symbol("x"))), "unknown function"),
    ],
)
def test_mistakes_are_refused_at_declaration(declare, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        declare()


def test_definitions_that_double_at_every_link_are_refused():
    chain = {f"d{n + 1}": f"exp(d{n}) + sin(d{n})" for n in range(60)}
    with pytest.raises(cm.CompartmentsError, match="written out"):
        cm.Model(["I", "R"], [cm.Flow("I", "R", rate="d60")], definitions=chain)


@pytest.mark.parametrize(
    ("rate", "value"),
    [
        ("3^x", "10^17"),
        ("(3 * k)^x", "10^17"),
        ("exp(x * log(3))", "10^17"),
        ("max(logistic(x), x) / x", "0"),
        ("min((x - 1000)^0.5, 1000)", "1"),
    ],
)
def test_a_definition_cannot_smuggle_in_what_the_parser_refuses(rate, value):
    with pytest.raises(cm.CompartmentsError, match="flow I -> R"):
        cm.Model(["I", "R"], [cm.Flow("I", "R", rate=rate)], definitions={"x": value})
