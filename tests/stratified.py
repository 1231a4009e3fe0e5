"""One model twice: by `stratify`, and written out flow by flow."""

from itertools import product

import pandas as pd

import compartments as cm
from compartments.models import sir

AGES, REGIONS = ["young", "adult", "old"], ["north", "south"]
CELLS = list(product(AGES, REGIONS))
CONTACTS = pd.DataFrame([[5, 2, 0.5], [1, 3, 1], [0.2, 2.5, 2]], AGES, AGES)
VISITS = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], REGIONS, REGIONS)
AGEING = {"young": {"adult": 0.01}, "adult": {"old": 0.004}}
TRAVEL = {"north": {"south": 0.02}, "south": {"north": 0.005}}
VALUES = {
    "beta": {"young": 0.05, "adult": 0.08, "old": 0.11},
    "gamma": {"north": 0.2, "south": 0.3},
}
INITIAL = {
    "S": pd.DataFrame([[4e4, 2e4], [5e4, 3e4], [1e4, 6e3]], AGES, REGIONS),
    "I": {"adult": {"north": 50}},
}
FLAT_VALUES = {f"{name}_{at}": x for name, value in VALUES.items() for at, x in value.items()}
FLAT_INITIAL = {f"S_{a}_{r}": INITIAL["S"].loc[a, r] for a, r in CELLS} | {"I_adult_north": 50}


def stratified(*, moving=True):
    # The matrix comes in another order than the labels, which must not matter.
    shuffled = CONTACTS.iloc[[2, 0, 1], [1, 2, 0]]
    ages = sir.stratify(
        "age", AGES, mixing=shuffled, movement=AGEING if moving else None, differ=["beta"]
    )
    return ages.stratify(
        "region", REGIONS, mixing=VISITS, movement=TRAVEL if moving else None, differ=["gamma"]
    )


def written_out(*, moving=True):
    flows = []
    for a, r in CELLS:
        force = " + ".join(
            f"{CONTACTS.loc[a, b] * VISITS.loc[r, q]} * I_{b}_{q} / N_{b}_{q}" for b, q in CELLS
        )
        s, i, here = f"S_{a}_{r}", f"I_{a}_{r}", f"{a}_{r}"
        flows.append(cm.Flow(s, i, rate=f"beta_{a} * ({force})", name=f"infection_{here}"))
        flows.append(cm.Flow(i, f"R_{here}", rate=f"gamma_{r}", name=f"recovery_{here}"))
        for c in "SIR" if moving else "":
            flows += [
                cm.Flow(f"{c}_{here}", f"{c}_{b}_{r}", rate=x) for b, x in AGEING.get(a, {}).items()
            ]
            flows += [cm.Flow(f"{c}_{here}", f"{c}_{a}_{q}", rate=x) for q, x in TRAVEL[r].items()]
    totals = {f"N_{a}_{r}": " + ".join(f"{c}_{a}_{r}" for c in "SIR") for a, r in CELLS}
    return cm.Model([f"{c}_{a}_{r}" for c in "SIR" for a, r in CELLS], flows, definitions=totals)
