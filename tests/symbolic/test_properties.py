"""What must hold for any diagram, tried on random ones."""

import re

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import compartments as cm

SEEDS = range(30)


def random_diagram(seed):
    """One or two species, each with vaccination, stages, relapse and waning drawn at random."""
    rng = np.random.default_rng(seed)
    flows, values, initial, infected, species = [], {}, {}, [], []

    def rate():
        values[name := f"k{len(values)}"] = float(10 ** rng.uniform(-0.7, 0.3))
        return name

    def some(names):
        return [name for name in names if rng.random() < 0.5] or [names[-1]]

    for letter in "ab"[: rng.integers(1, 3)]:
        healthy = [f"S{letter}{k}" for k in range(rng.integers(1, 3))]
        stages = [f"I{letter}{k}" for k in range(rng.integers(1, 4))]
        members = [*healthy, *stages, f"R{letter}"]
        total = f"({' + '.join(members)})"
        pairs = [*zip(stages, members[len(healthy) + 1 :], strict=True)]
        pairs += [(healthy[0], healthy[-1]), (healthy[-1], healthy[0])]
        pairs += [tuple(map(str, rng.choice(stages, 2))), (members[-1], healthy[0])]
        flows += [(a, b, f"{rate()} * {a}") for a, b in pairs if a != b]
        demography, death = rng.choice(["closed", "inflow", "balanced", "logistic"]), rate()
        if demography != "closed":
            births = {"inflow": rate(), "balanced": f"{death} * {total}"}
            flows.append((None, healthy[0], births.get(demography, f"(1 + {death}) * {total}")))
            crowding = f" + {total} / 2" if demography == "logistic" else ""
            flows += [(name, None, f"({death}{crowding}) * {name}") for name in members]
        initial[healthy[0]] = float(rng.uniform(0.5, 2))
        species.append((healthy, stages, total))
        infected += stages
    if rng.random() < 0.4:
        flows += [(None, "W", f"{rate()} * {infected[-1]}"), ("W", None, f"{rate()} * W")]
        infected.append("W")
    for place, (healthy, stages, total) in enumerate(species):
        for source in some(healthy):
            # The other species' last stage always infects, so that every species takes part.
            causes = {*some(infected), species[place - 1][1][-1]}
            force = " + ".join(f"{rate()} * {name}" for name in sorted(causes))
            form = rng.choice([f"({force})", f"({force}) / {total}", f"(1 - exp(-({force})))"])
            flows.append((source, stages[0], f"0.3 * {source} * {form}"))
    names = sorted({end for flow in flows for end in flow[:2] if end})
    used = set(re.findall(r"k\d+", " ".join(total for *_, total in flows)))
    values = {name: value for name, value in values.items() if name in used}
    return names, flows, values, initial, infected


def build(names, flows):
    return cm.Model(names, [cm.Flow(a, b, total=total) for a, b, total in flows])


def invasion_rate(model, values, initial, infected):
    """From the equations alone: integrate without infection, then difference the Jacobian."""
    states = [sympy.Symbol(name) for name in model.compartments]
    numbers = {sympy.Symbol(name): value for name, value in values.items()}
    change = sympy.lambdify([states], [side.xreplace(numbers) for side in model.odes().values()])
    sick = np.isin(model.compartments, infected)
    start = [initial.get(name, 0.0) for name in model.compartments]
    run = solve_ivp(lambda _, x: change(x * ~sick), (0, 300), start, "LSODA", rtol=1e-9, atol=1e-12)
    rest = run.y[:, -1] * ~sick
    columns = [np.subtract(change(rest + h), change(rest - h)) for h in 1e-6 * np.eye(len(sick))]
    return np.linalg.eigvals(np.array(columns)[sick][:, sick] / 2e-6).real.max()


@pytest.mark.parametrize("seed", SEEDS)
def test_r0_is_above_one_exactly_when_infection_invades(seed):
    names, flows, values, initial, infected = random_diagram(seed)
    model = build(names, flows)
    rate = invasion_rate(model, values, initial, infected)
    r0 = model.r0_value(values, initial=initial)
    assert (r0 > 1) == (rate > 0)
    # Dividing every infection by R0 must land exactly on the threshold.
    scaled = [(a, b, total.replace("0.3 *", f"{0.3 / r0} *")) for a, b, total in flows]
    assert abs(invasion_rate(build(names, scaled), values, initial, infected)) < 1e-6
    if rate > 0:
        assert model.growth_rate(values, initial=initial) == pytest.approx(rate, abs=1e-6)


def test_the_random_diagrams_fall_on_both_sides():
    diagrams = map(random_diagram, SEEDS)
    above = [build(n, f).r0_value(v, initial=i) > 1 for n, f, v, i, _ in diagrams]
    assert 6 <= sum(above) <= len(above) - 6


@pytest.mark.parametrize("seed", SEEDS[:15])
def test_names_and_order_change_nothing(seed):
    names, flows, values, initial, _ = random_diagram(seed)
    rng = np.random.default_rng(seed)
    new = dict(zip(names, map(str, rng.permutation(list("SEIRDVQHNWABC"))), strict=False))

    def rename(text):
        return text and re.sub(r"\w+", lambda word: new.get(word[0], word[0]), text)

    model = build(names, flows)
    other = build(sorted(new.values()), [tuple(map(rename, flow)) for flow in reversed(flows)])
    moved = {new[name]: size for name, size in initial.items()}
    r0 = model.r0_value(values, initial=initial)
    assert other.r0_value(values, initial=moved) == pytest.approx(r0, rel=1e-9)
    first, second = model.next_generation(initial=initial), other.next_generation(initial=moved)
    assert {new[name] for name in first.infected} == set(second.infected)
    numbers = {sympy.Symbol(name): sympy.Float(value) for name, value in values.items()}
    for found in (first, second):
        assert float(found.r0.xreplace(numbers)) == pytest.approx(r0, rel=1e-8)


def test_draws_that_share_a_disease_free_state_keep_their_own_r0():
    flows = [
        cm.Flow("S", "I", rate="beta * I"),
        cm.Flow("I", "S", rate="gamma"),
        cm.Flow("S", "V", rate="nu"),
        cm.Flow("V", "S", rate="omega"),
    ]
    rng = np.random.default_rng(0)
    beta, nu = rng.uniform(1, 2, (50, 3)), rng.choice([0.1, 0.2, 0.7], (50, 1))
    size = rng.choice([10.0, 300.0], (50, 1))
    values = {"beta": beta, "gamma": 2, "nu": nu, "omega": 0.3}
    found = cm.Model(["S", "I", "V"], flows).r0_value(values, initial={"S": size})
    np.testing.assert_allclose(found, beta / 2 * size * 0.3 / (0.3 + nu), rtol=1e-9)
