"""What each scenario averts, from runs that share their random numbers with the baseline's."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from compartments.diagram.diagram import Diagram
from compartments.language.interventions import as_interventions
from compartments.simulation.interventions import Idle
from compartments.simulation.trajectory import Trajectory
from compartments.support.arrays import Floats, interval_ends
from compartments.support.errors import CompartmentsError, check_known, located


def compare(
    diagram: Diagram,
    simulate: Callable[..., Trajectory],
    scenarios: Any,
    parameters: Any,
    outcomes: Sequence[str] | None,
    level: float,
    options: dict[str, Any],
) -> pd.DataFrame:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise CompartmentsError(
            'scenarios must map names to lists of interventions, as in {"lockdown": [Scale(...)]}.'
        )
    quantiles = interval_ends(level)
    names = [outcomes] if isinstance(outcomes, str) else list(outcomes or diagram.named_flows)
    check_known("outcome", names, [*diagram.named_flows, *diagram.compartments])
    if not names:
        raise CompartmentsError("the model has no named flow to count. Name one, or give outcomes.")

    for scenario, interventions in scenarios.items():
        with located(f"scenario {scenario!r}"):
            as_interventions(interventions)
    shared = as_interventions(options.pop("interventions", ()))
    if options.get("seed") is None:
        options["seed"] = np.random.SeedSequence().entropy

    def totals(chosen: Any) -> dict[str, Floats]:
        # Every run has every intervention, switched on or off. So all share one kernel, take the
        # same parameters, and give each flow and transfer the same random numbers.
        plan = [x if key is chosen else Idle(x) for key, own in scenarios.items() for x in own]
        trajectory = simulate(parameters, interventions=[*shared, *plan], **options)
        series = {name: trajectory.totals(name) for name in names}
        return {n: x.sum(1) if n in diagram.named_flows else x[:, -1] for n, x in series.items()}

    baseline, rows = totals(object()), {}
    for scenario in scenarios:
        with located(f"scenario {scenario!r}"):
            found = totals(scenario)
        for name in names:
            averted = baseline[name] - found[name]
            ends = np.quantile(averted, quantiles)
            rows[scenario, name] = [
                baseline[name].mean(),
                found[name].mean(),
                averted.mean(),
                *ends,
            ]
    index = pd.MultiIndex.from_tuples(rows, names=["scenario", "outcome"])
    return pd.DataFrame(rows.values(), index, ["without", "with", "averted", "lower", "upper"])
