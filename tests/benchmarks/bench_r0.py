"""Times R0 on published and on large diagrams: `python tests/benchmarks/bench_r0.py`."""

import json
import time
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from sympy.core.cache import clear_cache

import compartments as cm
from compartments.models import seir, seir_fansy, sir

PUBLISHED = Path(__file__).parents[1] / "symbolic" / "r0_models.json"


def seconds(work, *arguments, **options):
    clear_cache()
    start = time.process_time()
    work(*arguments, **options)
    return time.process_time() - start


def stages(count):
    names = [f"I{k}" for k in range(count)]
    force = " + ".join(f"beta{k} * I{k}" for k in range(count))
    flows = [cm.Flow(None, "S", total="Lambda"), cm.Flow("S", "I0", rate=force)]
    flows += [cm.Flow(a, b, rate=f"nu_{a}") for a, b in zip(names, [*names[1:], "R"], strict=True)]
    flows += [cm.Flow(name, None, rate="mu") for name in ["S", *names, "R"]]
    return cm.Model(["S", *names, "R"], flows)


def groups(count, *, travel):
    """SEIR with births in each group: everyone meets everyone, or neighbours exchange members."""
    names, flows, totals = [], [], {}
    for k in range(count):
        s, e, i, r = own = [f"{letter}{k}" for letter in "SEIR"]
        met = [k] if travel else range(count)
        names += own
        totals[f"N{k}"] = " + ".join(own)
        flows += [
            cm.Flow(None, s, total=f"Lambda{k}"),
            cm.Flow(s, e, rate=" + ".join(f"c{k}_{j} * I{j} / N{j}" for j in met)),
            cm.Flow(e, i, rate="sigma"),
            cm.Flow(i, r, rate="gamma"),
            *(cm.Flow(name, None, rate="mu") for name in own),
        ]
        for letter in "SEIR" * travel:
            flows.append(cm.Flow(f"{letter}{k}", f"{letter}{(k + 1) % count}", rate="m"))
    return cm.Model(names, flows, definitions=totals)


def labels(letter, count):
    return [f"{letter}{k}" for k in range(count)]


def square(names):
    shares = np.random.default_rng(0).dirichlet(np.ones(len(names)), len(names))
    return pd.DataFrame(shares, names, names)


def stratified(rng):
    """A label, a model, its values and its initial state."""

    def onward(names, rate):
        return {a: {b: rate} for a, b in pairwise(names)}

    def draws(names):
        return dict(zip(names, rng.uniform(0.3, 0.5, (len(names), 4000)), strict=True))

    ages, regions = labels("a", 16), labels("r", 50)
    values = {"beta": 0.4, "sigma": 0.2, "gamma": 0.2}
    initial = {"S": pd.DataFrame(rng.uniform(1e5, 2e6, (16, 50)), ages, regions)}
    by_age = seir.stratify("age", ages, mixing=square(ages), differ=["beta"])
    for label, options in [
        ("two contact matrices", {"mixing": square(regions)}),
        ("travel between all", {"mixing": "separate", "movement": 0.01 * square(regions)}),
    ]:
        model = by_age.stratify("region", regions, **options)
        yield f"16 ages, 50 regions, {label}", model, values, initial
    vital = [cm.Flow(None, "S", total="mu * N"), *(cm.Flow(x, None, rate="mu") for x in "SEIR")]
    model = cm.Model(seir.compartments, [*seir.flows, *vital], definitions=seir.definitions)
    model = model.stratify(
        "age", ages, mixing=square(ages), movement=onward(ages, 5e-4), enter="a0"
    )
    ring = onward([*regions, regions[0]], 0.01)
    model = model.stratify("region", regions, mixing="separate", movement=ring)
    yield "16 ages, 50 regions, births, ageing and travel", model, values | {"mu": 4e-5}, initial
    people = {"S": dict.fromkeys(ages, 1e6)}
    yield "16 ages, 4,000 draws", by_age, values | {"beta": draws(ages)}, people
    for count in (8, 50, 500):
        names = labels("r", count)
        model = sir.stratify("region", names, mixing="separate", differ=["beta"])
        given, people = {"beta": draws(names), "gamma": 0.2}, {"S": dict.fromkeys(names, 1e3)}
        yield f"{count} separate regions, 4,000 draws", model, given, people


def published():
    for entry in json.loads(PUBLISHED.read_text()):
        flows = [
            cm.Flow(source, target, total=total, infection=True if marked else None)
            for source, target, total, *marked in entry["flows"]
        ]
        model = cm.Model(entry["compartments"], flows, definitions=entry.get("definitions"))
        initial = entry["disease_free"] if entry["closed_population"] else None
        yield seconds(model.r0, initial=initial), entry["name"]


def seasons_and_outbreaks():
    values = {"beta": "0.3 * (1 + 0.8 * cos(2 * pi * t / 365))", "sigma": 0.2, "gamma": 0.1}
    seir.r0_value(values, period=365)  # imports scipy's solvers
    yield "periodic SEIR", seconds(seir.r0_value, values, period=365)
    ages = labels("a", 16)
    model = seir.stratify("age", ages, mixing=square(ages))
    people = {"S": dict.fromkeys(ages, 1e6)}
    yield "periodic SEIR, 16 ages", seconds(model.r0_value, values, initial=people, period=365)
    for count in (12, 50):
        regions = labels("r", count)
        whole = model.stratify(
            "region", regions, mixing="separate", movement=0.01 * square(regions)
        )
        initial = {"S": pd.DataFrame(1e6, ages, regions), "I": {ages[0]: {regions[0]: 1}}}
        spent = seconds(whole.outbreak_probability, values | {"beta": 0.3}, initial=initial)
        yield f"outbreak probability, 16 ages, {count} regions with travel", spent


def main():
    warnings.simplefilter("ignore", cm.CompartmentsWarning)
    rng = np.random.default_rng(0)

    def values(model):
        return {name: rng.uniform(0.1, 0.9) for name in model.parameter_names}

    first = seconds(seir_fansy.r0_value, values(seir_fansy))
    print(f"SEIR-fansy, a number, first use: {first:.3f} s")
    draws = values(seir_fansy) | {name: rng.uniform(size=(4000, 12)) for name in ("beta", "r")}
    print(f"SEIR-fansy, 4,000 draws of 12 phases: {seconds(seir_fansy.r0_value, draws):.3f} s")
    print("slowest formula of the published models: {:.2f} s ({})".format(*max(published())))
    for label, model, formula in [
        ("40 stages", stages(40), True),
        ("20 groups that all mix (40 infected)", groups(20, travel=False), True),
        ("20 patches with travel (40 infected)", groups(20, travel=True), True),
        ("100 groups that all mix (200 infected)", groups(100, travel=False), False),
        ("200 patches with travel (400 infected)", groups(200, travel=True), False),
    ]:
        line = f"{label}: number {seconds(model.r0_value, values(model)):.2f} s"
        print(line + (f", formula {seconds(model.r0):.2f} s" if formula else ""))
    for label, model, given, initial in stratified(rng):
        print(f"{label}: {seconds(model.r0_value, given, initial=initial):.2f} s")
    for label, spent in seasons_and_outbreaks():
        print(f"{label}: {spent:.2f} s")


if __name__ == "__main__":
    main()
