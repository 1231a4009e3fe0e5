"""R0 over arrays, against the diagram written out and against matrices built here with numpy."""

import warnings

import numpy as np
import pandas as pd
import pytest

import compartments as cm
from compartments.diagram.flatten import flatten
from compartments.models import seir, sir
from compartments.symbolic import inputs, thresholds
from compartments.symbolic.perron import largest_eigenvalue
from compartments.symbolic.reproduction import at_disease_free, reproduction_number
from compartments.symbolic.roles import roles_of
from compartments.symbolic.stratified.roles import stratified_roles

N = "S + E + I + R"
COURSE = "E>I: s; I>R: g"
BASES = [
    ("S I R", "S>I: b*I/N; I>R: g", {"N": "S + I + R"}),
    ("S I", "S>I: b*I; I>S: g", {}),
    ("S E I R", f"S>E: b*(I + p*E)/N; {COURSE}; R>S: w", {"N": N}),
    ("S E I R", f"S>E: b*I/N; {COURSE}; >S = m*N; *>: m", {"N": N}),
    ("S E I R", f"S>E: b*I; {COURSE}; >S = L; *>: m; S>R: v", {}),
    ("S E I R", f"S>E: b*I/N; {COURSE}; >S = w*N; *>: m; S>R: v", {"N": N}),
    ("S E I R", f"S>E: b*I; {COURSE}; >S = (1 + w)*N*(1 - N/(9*L)); *>: m", {"N": N}),
    ("S E I R", f"S>E: b*I/N; R>E: p*b*I/N; E>I: w*I/N; {COURSE}; R>I: v", {"N": N}),
    ("S E I R", f"S>E: 1 - exp(-b*I/N); {COURSE}; S>R = min(v, S); R>S: w", {"N": N}),
    ("S E I R", f"S>E: min(b*I/N, 5); {COURSE}; I>: m", {"N": N}),
    ("S E I R", f"S>E: b*I/N + z; {COURSE}", {"N": N}),
    ("S E I R", f"S>E: b*(1 + z*sin(t))*I/N; {COURSE}; >E = z", {"N": N}),
    ("S E I R", f"S>E: b*I/(1 + w*I); {COURSE}; >S = L; >I = p*m*I !; *>: m", {}),
    ("S I R W", "S>I: b*I + v*W/(1 + W); I>R: g; >W = s*I; W>: w", {}),
    ("S I X Y", "S>I: b*Y/H; I>S: g; X>Y: v*I/H; >X = L; X>: m; Y>: m", {"H": "S + I"}),
    ("S I J R", "S>I: b*I/N; S>J: v*J/N; I>R: g; J>R: s; I>J: w", {"N": "S + I + J + R"}),
    ("S I H D", "S>I = b*S*(I + p*H)/(S + I + H); I>H: s; I>S: g; H>D: w", {}),
    ("S I R", ">S = L - b*S*I - m*S; >I = b*S*I - g*I; >R = p*g*I; R>: m", {}),
    ("S I R", "S>I: b*I^2 + v*sqrt(I); I>R: g", {}),
]


def labelled(matrix, labels):
    return pd.DataFrame(matrix, labels, labels)


def random_matrix(rng, labels):
    size = len(labels)
    full = rng.uniform(0.2, 2, (size, size))
    masks = [1, 1, 1, rng.random((size, size)) < 0.6, np.eye(size, k=1), 1 - np.eye(size)]
    return labelled(full * masks[rng.integers(len(masks))], labels)


def refined(rng, model, axis):
    labels = [f"{axis}{k}" for k in range(rng.choice([1, 2, 2, 3, 3]))]
    names = list(model.compartments)
    if rng.random() < 0.2:
        names = [name for name in names if rng.random() < 0.6]
    options = {
        "mixing": ["even", "separate", random_matrix(rng, labels)][rng.choice([0, 1, 2, 2])],
        "differ": [
            name for name in "bgsmLvp" if name in model.parameter_names and rng.random() < 0.4
        ],
    }
    if rng.random() < 0.35:
        options["movement"] = 0.1 * random_matrix(rng, labels)
    if any(flow.source is None for flow in model.flows) and rng.random() < 0.4:
        options["enter"] = labels[0]
    if names and rng.random() < 0.35:
        source, target = map(str, rng.choice(names, 2))
        only_one = {labels[0]: {labels[-1]: 1}}
        options["matrices"] = {
            f"{axis}_to": only_one if rng.random() < 0.6 else random_matrix(rng, labels)
        }
        options["flows"] = [cm.Flow(source, target, rate="u", across=f"{axis}_to")]
    return model.stratify(axis, labels, compartments=names, **options)


def random_model(rng, draw, base):
    names, lines, definitions = base
    while True:
        model = draw(names, lines, **definitions)
        try:
            for step in rng.permutation(["a", "r", "stage"])[: rng.integers(1, 4)]:
                model = model.stage("I", 2) if step == "stage" else refined(rng, model, str(step))
        except (cm.CompartmentsError, cm.CompartmentsWarning):
            continue
        if model.diagram.strata:
            return model


def by_label(diagram, axes, value):
    if not axes:
        return value()
    return {label: by_label(diagram, axes[1:], value) for label in diagram.strata[axes[0]]}


def random_inputs(rng, diagram):
    """Values, and the arguments that follow them in `at_disease_free`, by their flat names."""
    batch = rng.random() < 0.3

    def rate():
        return (
            0.0
            if rng.random() < 0.02
            else rng.uniform(0.1, 0.9, 3 if batch and rng.random() < 0.5 else None)
        )

    def sizes(names):
        def size():
            return 0.0 if rng.random() < 0.05 else rng.uniform(1, 50)

        return {name: by_label(diagram, diagram.axes_of(name), size) for name in names}

    free = [name for name in diagram.parameters if name not in diagram.defaults]
    values = {name: by_label(diagram, diagram.axes_of(name), rate) for name in free}
    if "z" in values:
        values["z"] = rng.choice([0, 0, 0, 0.1])
    if rng.random() < 0.2:
        values["t"] = 2.0
    healthy = [name for name in diagram.compartments if name in "SX"]
    others = [name for name in diagram.compartments if rng.random() < 0.5]
    initial = sizes([*healthy, *others]) if rng.random() < 0.75 else None
    state = sizes(healthy) if rng.random() < 0.15 else None
    ill = [name for name in diagram.compartments if name[0] in "EIJWY"]
    infected = inputs.flat_names(diagram, ill) if rng.random() < 0.15 else None
    values, initial, state = inputs.by_flat_names(diagram, values, initial, state)
    return values, initial, infected, state


def outcome(measure, diagram, arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = at_disease_free(measure, diagram, *arguments)
        except cm.CompartmentsError as error:
            found = str(error)
    return found, [str(warning.message) for warning in caught]


@pytest.fixture
def written_out(monkeypatch):
    """The diagrams that R0 could not do over arrays."""
    found = []
    monkeypatch.setattr(
        "compartments.symbolic.reproduction.flatten",
        lambda diagram: (diagram.strata and found.append(diagram), flatten(diagram))[1],
    )
    return found


@pytest.fixture
def over_arrays(written_out):
    yield
    assert not written_out


def compare_roles(diagram):
    if (masks := stratified_roles(diagram, None)) is None:
        return
    roles = roles_of(flatten(diagram))
    for part in ("infected", "susceptible", "occupied", "relevant"):
        assert masks.names(getattr(masks, part)) == getattr(roles, part), part
    empty = np.flatnonzero(~masks.occupied)
    for place, origins in zip(empty, masks.origins(empty).toarray(), strict=True):
        assert masks.names(origins > 0) == roles.origins(diagram.elements[place])


def compare_routes(rng, diagram):
    compare_roles(diagram)
    arguments = random_inputs(rng, diagram)
    measure = thresholds.growth_rate if rng.random() < 0.15 else None
    found, warned = outcome(measure, diagram, arguments)
    expected, expected_warnings = outcome(measure, flatten(diagram), arguments)
    assert warned == expected_warnings
    assert found == (expected if isinstance(expected, str) else pytest.approx(expected, rel=1e-8))
    return found


@pytest.mark.parametrize("place", range(len(BASES)))
def test_random_diagrams_agree_with_themselves_written_out(place, draw, written_out, monkeypatch):
    rng, numbers = np.random.default_rng(place), 0
    for turn in range(8):
        # Every other diagram goes the way of the large ones.
        monkeypatch.setattr(
            "compartments.symbolic.stratified.radius.LARGEST_DENSE", 300 if turn % 2 else 1
        )
        diagram = random_model(rng, draw, BASES[place]).diagram
        numbers += not isinstance(compare_routes(rng, diagram), str) and diagram not in written_out
    assert numbers or place >= len(BASES) - 2  # the last two are for the diagram written out


def test_imports_alone_reach_a_stratum_that_has_no_contacts(draw):
    model = draw("S E I R", f"S>E: b*I/N + z; {COURSE}", N=N).stratify(
        "age", ["x", "y"], mixing={"y": {"x": 1, "y": 2}}, movement={"x": {"y": 1}}
    )
    assert stratified_roles(model.diagram, None)
    compare_roles(model.diagram)


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max(-1)


@pytest.mark.parametrize(("ages", "regions"), [(2, 3), (4, 5), (5, 40)])
@pytest.mark.parametrize("travel", ["full", "ring", "one way"])
def test_ages_and_travel_against_numpy(ages, regions, travel, over_arrays):
    rng = np.random.default_rng(ages)
    a, r = [f"a{k}" for k in range(ages)], [f"r{k}" for k in range(regions)]
    contacts, beta = rng.uniform(0, 2, (ages, ages)), rng.uniform(0.1, 1, (ages, regions))
    ahead = np.eye(regions, k=1)
    mask = {"full": 1 - np.eye(regions), "ring": np.roll(np.eye(regions), 1, 1), "one way": ahead}
    moves = 0.02 * rng.uniform(0.5, 1, (regions, regions)) * mask[travel]
    gamma, people = rng.uniform(0.1, 0.5, ages), rng.uniform(100, 900, (ages, regions))
    model = seir.stratify("age", a, mixing=labelled(contacts, a), differ=["beta", "gamma"])
    model = model.stratify(
        "region", r, mixing="separate", movement=labelled(moves, r), differ=["beta"]
    )
    values = {"beta": pd.DataFrame(beta, a, r), "gamma": pd.Series(gamma, a), "sigma": 0.3}

    leaving = np.kron(np.eye(ages), np.diag(moves.sum(1)) - moves.T)
    latent = 0.3 * np.linalg.inv(0.3 * np.eye(ages * regions) + leaving)
    infectious = np.linalg.inv(np.diag(np.repeat(gamma, regions)) + leaving)

    def expected(sizes):
        force = np.kron(contacts, np.eye(regions)) * np.outer(beta * sizes, 1 / sizes)
        return pytest.approx(radius(force @ infectious @ latent), rel=1e-9)

    given = {"S": pd.DataFrame(people, a, r)}
    assert model.r0_value(values, disease_free=given) == expected(people)
    if travel != "one way":
        shares = np.abs(np.linalg.svd(leaving[:regions, :regions])[2][-1])
        at_rest = np.outer(people.sum(1), shares / shares.sum())
        assert model.r0_value(values, initial=given) == expected(at_rest)


def test_a_batch_of_separate_regions_with_births_is_the_largest_of_each(draw, over_arrays):
    rng, labels = np.random.default_rng(0), [f"r{k}" for k in range(300)]
    model = draw("S I R", ">S = L; S>I: b*I; I>R: g; S>R: v; *>: m")
    model = model.stratify("region", labels, mixing="separate", differ=["b", "L"])
    b, births = rng.uniform(0.1, 1, (2, 300, 7, 1))
    v = rng.uniform(0, 0.1, 2)
    values = {"b": dict(zip(labels, b, strict=True)), "L": dict(zip(labels, births, strict=True))}
    found = model.r0_value(values | {"g": 0.2, "m": 0.01, "v": v})
    assert found == pytest.approx((b * births / (v + 0.01) / 0.21).max(0), rel=1e-10)


def test_a_batch_in_several_pieces(monkeypatch, over_arrays):
    monkeypatch.setattr("compartments.symbolic.stratified.reproduction.NUMBERS_AT_ONCE", 20_000)
    rng, ages = np.random.default_rng(0), [f"a{k}" for k in range(6)]
    contacts, (beta, people) = rng.uniform(0, 2, (6, 6)), rng.uniform(0.1, 1, (2, 6, 250))
    gamma = rng.uniform(0.1, 1, 250)
    model = seir.stratify("age", ages, mixing=labelled(contacts, ages), differ=["beta"])
    values = {"beta": dict(zip(ages, beta, strict=True)), "gamma": gamma, "sigma": 1}
    found = model.r0_value(values, initial={"S": dict(zip(ages, people, strict=True))})
    assert found == pytest.approx(radius(beta.T[:, :, None] * contacts) / gamma, rel=1e-11)


def test_thresholds_need_no_diagram_written_out(over_arrays):
    model = sir.stratify("region", ["x", "y"], mixing="separate", differ=["beta"])
    values = {"beta": {"x": 0.1, "y": 0.6}, "gamma": 0.2}
    assert model.growth_rate(values) == pytest.approx(0.4)
    assert model.type_reproduction_number("I[y]", values) == pytest.approx(3)
    assert model.elasticities(values) == pytest.approx({"beta[y]": 1, "gamma": -1, "beta[x]": 0})


@pytest.mark.parametrize("count", [3, 400])
def test_infection_that_never_ends_is_refused(count, over_arrays):
    labels = [f"r{k}" for k in range(count)]
    ring = {a: {b: 0.1} for a, b in zip(labels, [*labels[1:], labels[0]], strict=True)}
    model = sir.stratify("region", labels, mixing="separate", movement=ring)
    with pytest.raises(cm.CompartmentsError, match="never ends"):
        model.r0_value({"beta": 1, "gamma": 0})


def test_the_work_allowed_goes_by_the_blocks(over_arrays):
    labels = [f"r{k}" for k in range(200)]
    values, initial = {"beta": np.ones(10), "gamma": 0.5}, {"S": dict.fromkeys(labels, 1)}
    apart, together = (sir.stratify("r", labels, mixing=x).diagram for x in ("separate", "even"))
    assert reproduction_number(apart, values, initial, most_work=1e5) == pytest.approx([2] * 10)
    with pytest.raises(cm.CompartmentsError, match="too long"):
        reproduction_number(together, values, initial, most_work=1e5)


@pytest.mark.parametrize("kind", ["full", "sparse", "triangular", "periodic", "scaled", "zero"])
def test_squaring_finds_what_lapack_does(kind):
    rng = np.random.default_rng(0)
    scales = 10 ** rng.uniform(-8, 8, (200, 6, 1))
    mask = {
        "full": 1,
        "sparse": rng.random((200, 6, 6)) < 0.3,
        "triangular": np.tri(6),
        "periodic": np.roll(np.eye(6), 1, 0),
        "scaled": scales / scales.swapaxes(1, 2),
        "zero": 0,
    }[kind]
    matrices = rng.random((200, 6, 6)) * mask
    assert largest_eigenvalue(matrices) == pytest.approx(radius(matrices), rel=1e-11)
