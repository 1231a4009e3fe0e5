"""A sum over rows is that of the finest ones, whatever totals stand among them."""

import numpy as np
import pandas as pd
import pytest

from compartments import CompartmentsError, CompartmentsWarning, read_counts

OPTIONS = {"duplicates": "sum", "spikes": "keep", "gaps": "keep"}


def districts(size, days, seed=0, mean=40):
    random = np.random.default_rng(seed)
    means = np.outer(1.5 + np.sin(np.arange(days) / 4), random.lognormal(np.log(mean), 0.7, size))
    index = pd.date_range("2023-03-01", periods=days, name="date")
    return pd.DataFrame(random.poisson(means), index, [f"d{at}" for at in range(size)])


def with_totals(parts, groups, nation=True):
    totals = {f"p{at}": parts.iloc[:, list(group)].sum(axis=1) for at, group in enumerate(groups)}
    return parts.assign(**totals, **({"Ruritania": parts.sum(axis=1)} if nation else {}))


def long(table):
    return table.rename_axis(columns="area").stack().rename("count").reset_index()


LAYOUTS = {
    "long": long,
    "shuffled": lambda table: long(table).sample(frac=1, random_state=1),
    "wide": lambda table: table.T.rename_axis("area"),
    "numbered": lambda table: long(table.set_axis(range(100, 100 + table.shape[1]), axis=1)),
}
HIERARCHIES = {
    "nation": (4, [], True),
    "mainland and nation": (4, [range(3)], True),
    "provinces and nation": (9, [range(3), range(3, 7), range(7, 9)], True),
    "provinces alone": (8, [range(0, 8, 2), range(1, 8, 2)], False),
    "overlapping": (7, [range(4), range(2, 7)], False),
    "a province of one district": (6, [[0], range(1, 3), range(3, 6)], True),
    "many": (60, [range(at, 60, 6) for at in range(6)], True),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", HIERARCHIES)
def test_totals_are_left_out(name, layout):
    size, groups, nation = HIERARCHIES[name]
    parts = districts(size, 12)
    table = LAYOUTS[layout](with_totals(parts, groups, nation))
    with pytest.warns(CompartmentsWarning, match="out of the sum"):
        counts = read_counts(table, columns=["count"], **OPTIONS)
    assert counts["count"].tolist() == parts.sum(axis=1).tolist()


@pytest.mark.parametrize(("spelling", "layout"), [("RURITANIA", "shuffled"), ("Nation", "long")])
def test_a_total_that_is_once_spelt_otherwise(spelling, layout):
    parts = districts(4, 12)
    table = LAYOUTS[layout](with_totals(parts, [range(3)]))
    table.loc[table.index[table["area"] == "Ruritania"][0], "area"] = spelling
    with pytest.warns(CompartmentsWarning, match="out of the sum"):
        assert read_counts(table, **OPTIONS)["count"].tolist() == parts.sum(axis=1).tolist()


def test_running_totals_and_a_rare_outcome():
    cases, deaths = districts(5, 12), districts(5, 12, mean=0.05)
    rare, common = (long(with_totals(x, [range(3)]).cumsum()) for x in (deaths, cases))
    table = rare.assign(cases=common["count"])
    with pytest.warns(CompartmentsWarning, match="'p0', 'Ruritania'"):
        counts = read_counts(table, cumulative=True, from_zero=True, **OPTIONS)
    assert counts.sum().tolist() == [deaths.sum().sum(), cases.sum().sum()]


def test_crossed_margins_in_each_region():
    tables, truth = {}, {}
    for region, mean in (("Nord", 60), ("Sud", 3)):
        men, women = districts(3, 10, 1, mean), districts(3, 10, 2, mean)
        sexes = {"h": men, "f": women, "0": men + women}
        tables[region] = pd.concat({s: long(with_totals(x, [])) for s, x in sexes.items()})
        truth[region] = (men + women).sum().sum()
    table = pd.concat(tables, names=["region", "sexe", None]).reset_index(["region", "sexe"])
    with pytest.warns(CompartmentsWarning, match="out of the sum"):
        assert read_counts(table, by="region", values="count", **OPTIONS).sum().to_dict() == truth


@pytest.mark.parametrize("nation", [False, True])
def test_two_breakdowns_of_the_same_cases(nation):
    ages = districts(5, 12)
    men = np.random.default_rng(1).binomial(ages.sum(axis=1), 0.5)
    table = with_totals(ages, [], nation).assign(men=men, women=ages.sum(axis=1) - men)
    with pytest.warns(CompartmentsWarning, match="out of the sum"):
        assert read_counts(long(table), **OPTIONS)["count"].tolist() == ages.sum(axis=1).tolist()


def test_totals_that_agree_only_nearly_are_doubted():
    table = with_totals(districts(6, 14, mean=300), [range(3), range(3, 6)])
    table[["p0", "p1", "Ruritania"]] += np.random.default_rng(1).poisson(2, (14, 3))
    with pytest.warns(CompartmentsWarning, match="probably their total"):
        read_counts(long(table), **OPTIONS)


def test_a_total_that_is_off_by_a_few_is_left_out():
    parts = districts(6, 30, mean=300)
    table = with_totals(parts, [range(5)])
    table[["p0", "Ruritania"]] += np.random.default_rng(1).poisson(2, (30, 2))
    with pytest.warns(CompartmentsWarning, match="out of the sum"):
        assert read_counts(long(table), **OPTIONS)["count"].tolist() == parts.sum(axis=1).tolist()


@pytest.mark.parametrize("share", [0.02, 0.1])
def test_totals_with_cases_of_no_known_place_are_doubted(share):
    table = with_totals(districts(6, 30, mean=2000), [range(5)])
    table[["p0", "Ruritania"]] += np.random.default_rng(1).poisson(share * table[["p0"]])
    with pytest.warns(CompartmentsWarning, match="Ruritania.*probably their total"):
        read_counts(long(table), **OPTIONS)


def test_shares_of_one_curve_are_all_added():
    curve = districts(1, 60, mean=5000)["d0"]
    table = pd.DataFrame({"a": 0.2 * curve, "b": 0.3 * curve, "c": 0.5 * curve + 1}).round()
    with pytest.warns(CompartmentsWarning, match="probably their total"):
        assert read_counts(long(table), **OPTIONS)["count"].sum() == table.sum().sum()


def test_a_total_that_is_published_only_from_some_date():
    parts = districts(5, 30)
    table = long(with_totals(parts, [range(4)]))
    table = table[(table["area"] != "p0") | (table["date"] > "2023-03-12")]
    with pytest.warns(CompartmentsWarning, match="out of the sum"):
        assert read_counts(table, **OPTIONS)["count"].tolist() == parts.sum(axis=1).tolist()


def test_rows_that_the_user_lists_are_added():
    table = with_totals(districts(3, 12), [])
    with pytest.warns(CompartmentsWarning, match="probably their total"):
        counts = read_counts(long(table), where={"area": list(table)}, **OPTIONS)
    assert counts["count"].sum() == table.sum().sum()


def test_many_small_subtotals_are_refused_by_name():
    rows = [("2023-03-13", name, 5) for at in range(5) for name in (f"d{at}", f"Total p{at}")]
    with pytest.raises(CompartmentsError, match=r"exclude=\{'area': \['Total p0', 'Total p1'"):
        read_counts(pd.DataFrame(rows, columns=["date", "area", "n"]), **OPTIONS)


@pytest.mark.parametrize("seed", range(60))
def test_chance_makes_no_totals(seed):
    random = np.random.default_rng(seed)
    size, days = random.choice([3, 4, 8, 30]), random.choice([3, 6, 12, 80])
    parts = districts(size, days, seed, random.choice([0.1, 1, 10, 1000]))
    assert read_counts(long(parts), **OPTIONS)["count"].tolist() == parts.sum(axis=1).tolist()


def test_one_label_in_two_spellings(read):
    text = "day,area,n\n1,Côte\xa0Sud,1\n2,Côte Sud,2\n3,Côte  Sud,3\n4,Côte \u200bSud,4\n"
    assert read(text, by="area").to_dict("list") == {"Côte Sud": [1, 2, 3, 4]}


@pytest.mark.parametrize("present", [4, 5, 7, 8])
def test_a_total_that_has_rows_at_only_a_few_dates(present):
    parts = districts(5, 30)
    table = long(with_totals(parts, []))
    table = table[(table["area"] != "Ruritania") | (table["date"] >= parts.index[-present])]
    with pytest.warns(CompartmentsWarning, match="out of the sum"):
        counts = read_counts(table, columns=["count"], **OPTIONS)
    assert counts["count"].tolist() == parts.sum(axis=1).tolist()
