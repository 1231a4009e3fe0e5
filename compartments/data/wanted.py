"""The series that the user asks for, and the options that apply to each."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from compartments.data import words
from compartments.data.options import as_list
from compartments.support.errors import CompartmentsError, listing, shorten, suggestion
from compartments.support.limits import check_limit

_SERIES = 20_000


@dataclass
class Wanted:
    options: Mapping[str, Any]
    origins: dict[str, list[str]] = field(default_factory=dict)  # result's column: the source's

    def heading(self, name: str) -> str:
        """What the file calls a series."""
        return " ".join([*self.origins[name], *as_list(self.options["values"])])

    def is_cumulative(self, name: str) -> bool:
        given = self.options["cumulative"]
        if not given or given is True:
            return bool(given)
        named = self._named(name, as_list(given))
        if named and name not in named and len(named) < len(self.origins[name]):
            raise CompartmentsError(
                f"{name} would add running totals ({listing(named)}) to plain counts. Read each "
                "as a series of its own, and add them afterwards."
            )
        return bool(named)

    def choice(self, option: str, name: str) -> str | None:
        """What the user chose for a column, under its new name or its old one."""
        given = self.options[option]
        if isinstance(given, Mapping):
            return next((str(given[key]) for key in self._named(name, given)), None)
        return given and str(given)

    def _named(self, name: str, keys: Iterable[str]) -> list[str]:
        old = set(map(words.fold, self.origins[name]))
        return [
            key
            for key in keys
            if key == name or (key not in self.origins and words.fold(key) in old)
        ]

    def check_names(self, option: str) -> None:
        given = self.options[option]
        if isinstance(given, Mapping) or (option == "cumulative" and not isinstance(given, bool)):
            keys = list(given) if isinstance(given, Mapping) else as_list(given)
            used = {key for name in self.origins for key in self._named(name, keys)}
            for key in set(keys) - used:
                raise CompartmentsError(
                    f"{option} names {shorten(key)}, which is not among the columns read. "
                    + suggestion(key, self.origins)
                )

    def choose(self, default: Callable[[], Iterable[str]]) -> None:
        """`default` gives the series to read if the user has named none."""
        columns = self.options["columns"] or list(default())
        if not isinstance(columns, Mapping):
            columns = {name: name for name in as_list(columns)}
        check_limit("series", len(columns), _SERIES, "Choose some with columns or where.")
        self.origins = {name: list(dict.fromkeys(as_list(own))) for name, own in columns.items()}
