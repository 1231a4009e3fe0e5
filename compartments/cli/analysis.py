"""The analysis file: what `Problem` and an estimator say in Python, as TOML."""

import inspect
from collections.abc import Mapping
from dataclasses import fields
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import tomli_w

from compartments.cli.options import open_model
from compartments.data.lags import AS_OF
from compartments.data.periods import declares_period
from compartments.data.read import read_counts
from compartments.data.sources import public_file, public_files
from compartments.diagram.file import from_table
from compartments.estimation.estimator import Estimator
from compartments.exchange.sbml import is_sbml
from compartments.language.declarations import construct
from compartments.language.plain import from_plain
from compartments.model import Model
from compartments.petab.reader import load_petab
from compartments.problem import Problem
from compartments.results.fit import Fit
from compartments.results.storage import options_from, problem_from
from compartments.support.errors import CompartmentsError, check_known, located
from compartments.support.plugins import load_plugin
from compartments.support.toml import check_version, read_toml, typed

VERSION = 1
_OWN_KEYS = (
    "version", "title", "model", "counted", "data", "petab", "estimator", "forecast", "regions",
)  # fmt: skip
_PROBLEM_KEYS = tuple(field.name for field in fields(Problem) if field.kw_only)
_READER_KEYS = tuple(inspect.signature(read_counts).parameters)[1:]


class Analysis(NamedTuple):
    """A file's tables. Its paths are relative to its own folder."""

    path: Path
    table: Mapping[str, Any]
    region: str | None = None

    @classmethod
    def read(cls, path: Path) -> "Analysis":
        if path.suffix.lower() in (".yaml", ".yml"):
            return cls(path, {"petab": path.name})
        with located(str(path)):
            table = read_toml(path)
            check_version(table, VERSION)
            if "flows" in table and "observations" not in table:
                raise CompartmentsError(
                    "this is a model file, and an analysis file is needed. `compartments new` "
                    "writes one."
                )
            check_known("key", table, _OWN_KEYS + _PROBLEM_KEYS)
        return cls(path, table)

    @property
    def title(self) -> str:
        title = str(self.table.get("title", self.path.stem))
        return title if self.region is None else f"{title}: {self.region}"

    @property
    def place(self) -> str:
        return str(self.path) if self.region is None else f"{self.path}, region {self.region!r}"

    def regions(self) -> list["Analysis"]:
        """An analysis for each table under [regions], which overrides the keys that it names."""
        shared = {key: value for key, value in self.table.items() if key != "regions"}
        analyses = []
        with located(str(self.path)):
            for name, changes in typed(self.table.get("regions", {}), dict, "regions").items():
                with located(f"region {name!r}"):
                    check_known("key", typed(changes, dict, "it"), _OWN_KEYS[:-1] + _PROBLEM_KEYS)
                analyses.append(Analysis(self.path, _merged(shared, changes), name))
        return analyses

    def problem(self) -> Problem:
        if "petab" in self.table:
            return self._petab()
        with located(self.place):
            options = {key: value for key, value in self.table.items() if key in _PROBLEM_KEYS}
            return problem_from(options, self._model(), self._data())

    def estimator(self, problem: Problem, **changes: Any) -> Estimator:
        """`changes` come from the command line. Another `kind` keeps only the file's seed."""
        with located(f"{self.place}: estimator"):
            settings = dict(typed(self.table.get("estimator", {}), dict, "it"))
            stochastic = problem.spec.process.is_random
            own = settings.pop("kind", "StateSpace" if stochastic else "NUTS")
            name = changes.pop("kind", None) or own
            if name != own:
                settings = {key: settings[key] for key in settings.keys() & {"seed"}}
            kind = load_plugin("estimator", name)
            if isinstance(settings.get("checkpoint"), str):
                settings["checkpoint"] = self.path.parent / settings["checkpoint"]
            estimator: Estimator = construct(
                kind, **settings | {key: x for key, x in changes.items() if x is not None}
            )
        return estimator

    def forecast(self) -> dict[str, Any] | None:
        if "forecast" not in self.table:
            return None
        with located(f"{self.place}: forecast"):
            options = typed(self.table["forecast"], dict, "it")
            check_known("key", options, tuple(inspect.signature(Fit.forecast).parameters)[1:])
            return {key: from_plain(value) for key, value in options.items()}

    def text(self) -> str:
        """The tables as they were read, for the record."""
        return tomli_w.dumps(self.table)

    def _petab(self) -> Problem:
        """The file's other keys change the PEtab problem, as `Problem.replace` does."""
        with located(self.place):
            name = typed(self.table["petab"], str, "petab")
            if both := sorted(self.table.keys() & {"model", "counted", "data"}):
                raise CompartmentsError(f"petab gives the {both[0]} too. Remove one of the two.")
        problem = load_petab(self.path.parent / name)
        with located(self.place):
            changes = options_from({k: x for k, x in self.table.items() if k in _PROBLEM_KEYS})
            return problem.replace(**changes) if changes else problem

    def _model(self) -> Model | None:
        model, counted = self.table.get("model"), self.table.get("counted", False)
        if counted and not (isinstance(model, str) and is_sbml(model)):
            raise CompartmentsError("counted needs a model in SBML. Give the flow a name instead.")
        if isinstance(model, dict):
            with located("model"):
                return Model.of(from_table(model))
        if model is None:
            return None
        return open_model(typed(model, str, "model"), self.path.parent, counted)

    def _data(self) -> pd.DataFrame:
        """Several [[data]] tables are joined by date, and the first one's period holds."""
        given = self.table.get("data")
        with located("data"):
            if not given:
                raise CompartmentsError('it is missing. Add [data], with file = "counts.csv".')
            tables = given if isinstance(given, list) else [given]
            frames = [self._read(dict(typed(table, dict, "it"))) for table in tables]
            if len(frames) == 1:
                return frames[0]
            if len({isinstance(frame.index, pd.DatetimeIndex) for frame in frames}) > 1:
                raise CompartmentsError("some tables have dates and some numbers. Use one kind.")
            names = pd.Index([name for frame in frames for name in frame.columns])
            if not names.is_unique:
                raise CompartmentsError(
                    f"two tables have a column {names[names.duplicated()][0]!r}. Rename one, as in "
                    'columns = {deaths = "Total"}.'
                )
            joined = reduce(lambda left, right: left.join(right, how="outer"), frames)
            joined.attrs = {"period": frames[0].attrs["period"]}
            for key in ("notes", "doubts"):
                joined.attrs[key] = [x for frame in frames for x in frame.attrs.get(key, [])]
            joined.attrs[AS_OF] = {
                k: x for own in frames for k, x in own.attrs.get(AS_OF, {}).items()
            }
            if not declares_period(frames[0]):
                del joined.attrs["period"]
            return joined

    def _read(self, options: dict[str, Any]) -> pd.DataFrame:
        check_known("key", options, ("file", "table", *_READER_KEYS))
        if ("file" in options) == ("table" in options):
            raise CompartmentsError("give either file, or the columns themselves under table.")
        if "table" in options:
            columns = typed(options.pop("table"), dict, "table")
            if len({len(typed(x, list, name)) for name, x in columns.items()}) != 1:
                raise CompartmentsError("the columns under table must be lists of one length.")
            return read_counts(pd.DataFrame(columns), **options)
        name = typed(options.pop("file"), str, "file")
        path = self.path.parent / name
        public = not path.exists() and name in public_files()
        return read_counts(public_file(name) if public else path, **options)


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)) or "kind" in changes:
        return changes
    return base | {key: _merged(base.get(key), value) for key, value in changes.items()}
