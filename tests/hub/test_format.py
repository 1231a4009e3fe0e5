"""What the hubverse's documents and its validator allow, beyond the hubs that the rest resemble."""

import json
from contextlib import contextmanager
from copy import deepcopy

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hub_tables import FIRST, LEVELS, WEEK, normal, submission, write_tasks
from pyarrow import csv, feather
from typer.testing import CliRunner

import compartments as cm
from compartments import hub
from compartments.cli.hub import app
from compartments.estimators import MaximumPosterior
from compartments.hub import target_data

NAME, TASKS = "2024-01-06-a-b.csv", "tasks.json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tasks(tmp_path / TASKS)


@contextmanager
def editing(tmp_path):
    """The hub's one round, and its one model task."""
    rules = json.loads((tmp_path / TASKS).read_text())
    yield rules["rounds"][0], rules["rounds"][0]["model_tasks"][0]
    (tmp_path / TASKS).write_text(json.dumps(rules))


def faults(forecasts):
    return " ".join(hub.check_forecasts(forecasts, TASKS))


def samples(ids, location="01", horizons=(0, 1)):
    rows = [normal("a-b", 50, 5, location=location, horizon=h)[: len(ids)] for h in horizons]
    return pd.concat(
        x.assign(output_type="sample", output_type_id=list(ids), value=5) for x in rows
    )


def quantiles():
    return submission().query("output_type == 'quantile'")


def test_a_folders_compressed_and_arrow_files_are_read(tmp_path):
    hub.write_forecasts(submission(), NAME)
    hub.write_forecasts(submission(), "2024-01-06-a-c.gz.parquet", tasks=TASKS)
    feather.write_feather(
        pa.parquet.read_table("2024-01-06-a-c.gz.parquet"), "2024-01-06-a-d.arrow"
    )
    read = {k: x.drop(columns="model_id") for k, x in hub.read_forecasts(".").groupby("model_id")}
    assert list(read) == ["a-b", "a-c", "a-d"]
    for table in read.values():
        pd.testing.assert_frame_equal(table.reset_index(drop=True), read["a-b"])
    assert not any(map(faults, tmp_path.glob("2024*")))


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("2024-01-06-a+c-b.csv", "no +"),
        ("2024-01-13-a-b.csv", "named for the round"),
        (f"model-output/{NAME}", "model-output/a-b"),
        (f"model-output/a-c/{NAME}", "model-output/a-b"),
        ("2024-01-06-a-b.parquet", "that the hub takes: 'csv'"),
    ],
)
def test_a_wrong_name_place_or_format_is_neither_valid_nor_written(name, said, tmp_path):
    (tmp_path / "admin.json").write_text('{"file_format": ["csv"]}')
    hub.write_forecasts(submission(), f"model-output/a-b/{NAME}", tasks=TASKS)
    with pytest.raises(cm.CompartmentsError, match="would reject"):
        hub.write_forecasts(submission(), name, tasks=TASKS)
    hub.write_forecasts(submission(), name)
    assert said in faults(name)


def test_a_round_that_only_the_files_name_gives(tmp_path):
    rules = json.loads((tmp_path / TASKS).read_text())
    named = [{"round_id_from_variable": False, "round_id": x} for x in ("one", "two")]
    (tmp_path / TASKS).write_text(json.dumps({"rounds": [rules["rounds"][0] | x for x in named]}))
    hub.write_forecasts(submission(), "two-a-b.csv", tasks=TASKS)
    assert not faults("two-a-b.csv")


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        *(("horizon", x) for x in ("0", "0.0", "0e0")),
        *(("value", x) for x in ("1e1", ".5", "1 000", "12*")),
        *(("target_end_date", x) for x in ("20240106", "2024-01-06T00:00:00", "2024-W01-6")),
    ],
)
def test_a_cell_is_valid_only_if_arrow_reads_it_as_the_hubs_type(column, cell, tmp_path):
    table = quantiles().drop(columns="model_id").astype(str)
    table.loc[0, column] = "CELL"
    (tmp_path / NAME).write_text(table.to_csv(index=False).replace("CELL", cell))
    types = {"horizon": pa.int32(), "value": pa.float64(), "target_end_date": pa.date32()}
    try:
        csv.read_csv(NAME, convert_options=csv.ConvertOptions(column_types=types))
    except pa.ArrowInvalid:
        try:
            said = faults(NAME)
        except cm.CompartmentsError as error:
            said = str(error)
        assert "line 2" in said
    else:
        assert not faults(NAME)


def test_cells_are_written_as_the_hub_lists_them(tmp_path):
    with editing(tmp_path) as (_, task):
        task["task_ids"] |= {"mandate": {"required": ["-10%"]}, "age": {"required": None}}
    table = submission().assign(mandate="-10%", age=None)
    table["horizon"] = table["horizon"].astype(float).astype(object)
    table["target_end_date"] += pd.Timedelta(hours=12)
    hub.write_forecasts(table, NAME, tasks=TASKS)
    line = (tmp_path / NAME).read_text().splitlines()[1]
    assert line.startswith("2024-01-06,cases,0,2024-01-06,01,-10%,,quantile,0.01,38.")
    assert not faults(NAME)
    with pytest.warns(cm.CompartmentsWarning, match="gained a '"):
        hub.write_forecasts(table, NAME)


@pytest.mark.parametrize(("excess", "valid"), [(1e-8, True), (1e-7, False)])
def test_probabilities_add_up_as_closely_as_all_equal_asks(excess, valid, tmp_path):
    with editing(tmp_path) as (_, task):
        pmf = {"output_type_id": {"required": ["a", "b"]}, "value": {"type": "double"}}
        task["output_type"] = {"pmf": pmf}
    assert (not faults(samples("ab").assign(output_type="pmf", value=0.5 + excess / 2))) == valid


@pytest.mark.parametrize(
    ("parts", "said"),
    [
        ([samples("abc"), samples("def", "02")], ""),
        ([samples("abc"), samples("abc", "02")], ""),
        ([samples("abc"), samples("abf", "02")], "must cover every"),
        ([samples("abc"), samples("de", "02")], "as many samples as the others"),
        ([samples("abc"), samples("def", "02", [0])], "must cover every"),
        ([samples("abc", horizons=[0]), samples("def", horizons=[1])], "must cover every"),
        ([samples("abc", "02")], "required location is missing"),
        ([samples("abc"), samples("def").assign(target="deaths")], ""),
        ([samples("abc"), samples("abc").assign(target="deaths")], "must have different ids"),
    ],
)
def test_the_rules_of_samples(parts, said, tmp_path):
    with editing(tmp_path) as (only, task):
        task["task_ids"]["horizon"] = {"optional": [0, 1]}
        task["output_type"]["sample"]["output_type_id_params"]["min_samples_per_task"] = 2
        only["model_tasks"].append(other := deepcopy(task))
        other["task_ids"]["target"] = {"optional": ["deaths"]}
    found = faults(pd.concat([quantiles(), quantiles().assign(target="deaths"), *parts]))
    assert said in found if said else not found


def test_no_spreadsheet_runs_a_samples_id(tmp_path):
    with editing(tmp_path) as (_, task):
        task["output_type"]["sample"]["output_type_id_params"]["min_samples_per_task"] = 2
    hub.write_forecasts(pd.concat([quantiles(), samples(["=A1", "@b", "c"])]), NAME, tasks=TASKS)
    written = pd.read_csv(NAME).query("output_type == 'sample'")
    assert set(written["output_type_id"]) == {"'=A1", "'@b", "c"}
    assert not faults(NAME)


def test_a_hub_whose_weeks_end_on_another_day_than_its_rounds(tmp_path):
    table = submission()
    table["target_end_date"] -= pd.Timedelta(days=1)
    with editing(tmp_path) as (_, task):
        task["task_ids"]["target_end_date"] = {"optional": ["2024-01-05", "2024-01-12"]}
    assert not faults(table)


def test_a_date_that_no_horizon_gives_can_be_required(tmp_path):
    with editing(tmp_path) as (_, task):
        del task["task_ids"]["horizon"]
        task["task_ids"]["target_end_date"] = {"required": ["2024-01-06", "2024-01-13"]}
    assert not faults(submission().drop(columns="horizon"))
    assert "required target_end_date" in faults(quantiles()[:23].drop(columns="horizon"))


def test_quantiles_at_0_and_1():
    ends = normal("a", 0, 1)[:3].assign(output_type_id=[0, 0.5, 1], value=[1, 2, 5])
    both = pd.concat([ends, ends.assign(model_id="b", value=[3, 4, 5])])
    assert hub.ensemble(both)["value"].tolist() == [2, 3, 5]
    scored = hub.score_forecasts(ends, pd.DataFrame({"01": [8]}, [FIRST]))
    assert scored.scores["wis"].item() == pytest.approx(2 * (0 + 3 + 3) / 3)
    with pytest.raises(cm.CompartmentsError, match="level 0 or 1"):
        hub.ensemble(both, method="linear_pool")


def run(*arguments):
    result = CliRunner().invoke(app, [*arguments, "--model-id", "a-e", "--tasks", TASKS])
    assert not result.exit_code, result.exception
    written = result.output.split()[-1][:-1]
    assert not faults(written)
    return hub.read_forecasts(written)


def test_a_fit_is_exported_in_the_hubs_own_terms(tmp_path):
    model = cm.Model(["A"], [cm.Flow(None, "A", total="r", name="arrival")])
    problem = cm.Problem(
        model, pd.DataFrame({"01": [70, 65]}, [FIRST - 2 * WEEK, FIRST - WEEK]), initial={"A": 0},
        parameters={"r": cm.LogNormal(2, 2)}, backend="numpy",
        observations=[cm.Observe("01", cm.Poisson("arrival"))],
    )  # fmt: skip
    MaximumPosterior(seed=1).fit(problem).save("fit.nc")
    with editing(tmp_path) as (only, task):
        only["round_id"], ids = "origin_date", task["task_ids"]
        ids["origin_date"] = ids.pop("reference_date")
        del ids["target_end_date"], ids["target"]
        task["output_type"]["quantile"]["output_type_id"]["required"] = [0.25, 0.333, 0.75]
    export = ["export", "fit.nc", "--target", "cases", "--days", "14"]
    assert run(*export)["output_type_id"].tolist() == [0.25, 0.333, 0.75] * 2
    with editing(tmp_path) as (only, task):
        only |= {"round_id_from_variable": False, "round_id": "first"}
        del task["output_type"]["quantile"]
    assert run(*export, "--samples", "3")["output_type"].tolist() == ["sample"] * 6


def test_an_ensemble_is_rounded_for_each_target_that_asks_for_it(tmp_path):
    with editing(tmp_path) as (only, task):
        only["model_tasks"].append(other := deepcopy(task))
        other["task_ids"]["target"] = {"optional": ["deaths"]}
        other["output_type"]["quantile"]["value"]["type"] = "integer"
    hub.write_forecasts(pd.concat([quantiles(), quantiles().assign(target="deaths")]), NAME)
    parts = (run("ensemble", NAME).set_index("target")["value"] % 1).groupby("target").max()
    assert parts["cases"] > 0 == parts["deaths"]


@pytest.mark.parametrize("form", ["target_date", "oracle", "partitions"])
def test_each_form_of_target_data_is_read_once(form, tmp_path):
    dates = pd.DatetimeIndex([FIRST, FIRST + WEEK, FIRST, FIRST + WEEK, FIRST + 2 * WEEK])
    rows = pd.DataFrame({"target_end_date": dates, "observation": [5, 6, 5, 8, 9]})
    rows = rows.assign(as_of=np.repeat(dates[[1, 4]], [2, 3]), location="01", target="a b")
    rows, path = pd.concat([rows, rows.assign(target="c", observation=0)]), tmp_path / "truth"
    if form == "partitions":
        rows.astype({"as_of": str}).to_parquet(
            path, partition_cols=["as_of", "target"], index=False
        )
    elif form == "oracle":
        rows = rows.rename(columns={"observation": "oracle_value"})
        kinds = [rows.assign(output_type=x, horizon=h) for x in ("mean", "sample") for h in (0, 1)]
        kinds += [rows.assign(output_type="cdf", output_type_id=LEVELS[0], oracle_value=1)]
        pd.concat(kinds).to_csv(path, index=False, na_rep="NA")
    else:
        rows.rename(columns={"target_end_date": form}).to_csv(path, index=False)
    truth = target_data.TargetData(path, "a b")
    path.rename(tmp_path / "gone")
    assert truth.latest()["01"].tolist() == [5, 8, 9]
    assert truth.before(FIRST + 2 * WEEK)["01"].tolist() == [5, 6]


def test_another_targets_values_need_not_be_numbers(tmp_path):
    rows = [
        f"{day},01,{x}" for day in ("2024-01-06", "2024-01-13") for x in ("cases,7", "trend,up")
    ]
    (tmp_path / "truth.csv").write_text("\n".join(["date,location,target,value", *rows]))
    assert target_data.TargetData("truth.csv", "cases").latest()["01"].tolist() == [7, 7]
