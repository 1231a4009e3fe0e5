"""A problem as tables of what it observes and what it assumes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from compartments.diagram.diagram import Diagram
from compartments.display import markup
from compartments.display.declarations import described
from compartments.display.model import drawing
from compartments.language.calendar import moment_text
from compartments.language.observations import Observe, ObserveTransitions


def problem_html(
    title: str,
    diagram: Diagram | None,
    observations: Sequence[Observe | ObserveTransitions],
    data: pd.DataFrame,
    declared: Mapping[tuple[str, str], Mapping[str, Any]],
    doubts: Sequence[str],
) -> str:
    """`declared` has the rows of each further table, under the headings of its two columns."""

    def tables() -> Iterator[str]:
        head = ["observed", "distribution", "values", "first", "last"]
        yield from markup.table(head, (_row(x, data) for x in observations), len(observations))
        for headings, rows in declared.items():
            cells = ((name, described(value)) for name, value in rows.items())
            yield from markup.table(headings, cells, len(rows))

    return markup.assembled(
        lambda: [*map(markup.warning, doubts[: markup.MOST_ROWS]), markup.heading(title)],
        lambda: drawing(diagram) if diagram else (),
        tables,
    )


def _row(observation: Observe | ObserveTransitions, data: pd.DataFrame) -> list[Any]:
    present = data[list(observation.columns)].notna()
    times = present.index[present.any(axis=1)]
    ends = [moment_text(x) for x in (times.min(), times.max())] if len(times) else ["", ""]
    family = observation.distribution if isinstance(observation, Observe) else "transitions"
    return [markup.some(observation.columns), family, int(present.sum().sum()), *ends]
