"""Checks an observation that has a column for each label against the model and the data."""

from collections.abc import Mapping

import pandas as pd

from compartments.data.frames import column_names, with_columns
from compartments.diagram.axes import axis_of
from compartments.diagram.diagram import Diagram
from compartments.language.observations import Observe
from compartments.support.errors import CompartmentsError, check_known, located, shorten, suggestion


def check_by(observation: Observe, diagram: Diagram, data: pd.DataFrame) -> None:
    if (axis := observation.by) is None:
        return
    with located(f"observation by {axis!r}"):
        if not diagram.strata:
            raise CompartmentsError("the model has no strata. Stratify it, or remove by.")
        check_known("axis", [axis], diagram.strata)
        labels = diagram.strata[axis]
        for label, columns in observation.parts:
            if (other := diagram.axis_of_label.get(str(label))) == axis:
                continue
            if other is not None:
                raise CompartmentsError(
                    f"{label!r} is a label of {other}, not of {axis}. Give by={other!r}, or move "
                    "it to stratum."
                )
            fix = ""
            if not isinstance(observation.column, Mapping):
                fix = " If the columns are not named after the labels, give {label: column}."
            elif columns[0] in labels and label in column_names(data):
                raise CompartmentsError(
                    f"{label!r} is a column and {columns[0]!r} a label, but the labels come "
                    f"first. Swap them, as in {{{columns[0]!r}: {label!r}}}."
                )
            raise CompartmentsError(
                f"unknown label {shorten(label)}. {suggestion(label, labels)}{fix}"
            )
        for label in observation.stratum or ():
            if axis_of(diagram, label) == axis:
                raise CompartmentsError(
                    f"stratum holds {label!r}, but each column has its own {axis}. Keep stratum "
                    "for the other axes."
                )
        with_columns(data, observation.columns)
