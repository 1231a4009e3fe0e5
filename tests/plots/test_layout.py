from itertools import pairwise

import numpy as np

from compartments.plots.layout import arrange


def test_age_groups_with_waning_form_a_grid():
    names = [f"{stage}{age}" for age in range(3) for stage in "SIR"]
    flows = [(f"{a}{age}", f"{b}{age}") for age in range(3) for a, b in pairwise("SIRS")]
    flows += [(f"{stage}{age}", f"{stage}{age + 1}") for age in range(2) for stage in "SIR"]
    grid = {name: ("SIR".index(name[0]), 2 * int(name[1])) for name in names}
    assert arrange(names, flows, []) == grid


def test_a_long_chain_continues_beneath_like_text():
    names = [f"I{stage}" for stage in range(12)]
    cells = arrange(names, pairwise(names), [])
    assert list(cells.values()) == [(stage % 6, 3 * (stage // 6)) for stage in range(12)]


def test_a_compartment_declared_last_still_stands_where_it_belongs():
    cells = arrange("SIRH", pairwise("SIHRS"), [])
    assert sorted(cells, key=cells.get) == list("SIHR")


def test_numbered_stages_with_short_cuts_do_not_become_a_tower():
    names = [f"I{stage}" for stage in range(80)]
    random = np.random.default_rng(0)
    short_cuts = [tuple(random.choice(names, 2, replace=False)) for _ in range(171)]
    cells = arrange(names, [*pairwise(names), *short_cuts], [])
    assert max(row for _, row in cells.values()) < len(names)
