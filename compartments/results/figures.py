"""Turns a fit into the plain tables that figures are drawn from."""

from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from compartments.diagram.diagram import without_labels
from compartments.results.draws import Draws
from compartments.results.modes import Modes
from compartments.results.nowcast import nowcast
from compartments.results.projection import ADDITIVE, Projection
from compartments.simulation.trajectory import QUANTILES, element_names
from compartments.support.errors import CompartmentsError, check_known, listing

_MOST_PANELS, _MOST_PAIRS = 30, 6
_FEWEST_STEPS = 5  # that show a curve by themselves
_RECENT = 35  # the rows that a nowcast shows


def whole_name(name: str, known: Container[Any]) -> str:
    """The series that a user means by a name, which may pick one of its strata: I for I[old]."""
    return name if name in known else without_labels(name)


def series_of(dataset: xr.Dataset, names: Iterable[str]) -> dict[str, xr.DataArray]:
    """Each by draw and time alone. `I[old]` picks one stratum.

    The strata of a compartment or a flow are added up. Those of a share or a rate cannot be, so
    each is a series of its own.
    """
    found = {}
    for name in names:
        base = whole_name(name, dataset)
        check_known("series", [base], map(str, dataset))
        draws = dataset[base]
        strata = draws.dims[2:]
        if name == base and draws.attrs.get(ADDITIVE):
            found[name] = draws.sum(strata, skipna=False)
            continue
        labels = element_names(base, tuple(map(draws.get_index, strata)))
        check_known("series", [name], dict.fromkeys([base, *labels]))
        for label, at in zip(labels, np.ndindex(draws.shape[2:]), strict=True):
            if name in (base, label):
                found[label] = draws[(..., *at)]
    return found


def band(draws: xr.DataArray) -> pd.DataFrame:
    """Quantiles by time."""
    values = np.quantile(draws.to_numpy(), QUANTILES, axis=0)
    return pd.DataFrame(values.T, draws.get_index("time"), QUANTILES).dropna()


def bands(dataset: xr.Dataset, names: tuple[str, ...]) -> dict[str, pd.DataFrame]:
    chosen = list(series_of(dataset, names or map(str, dataset)).items())
    return {name: band(draws) for name, draws in chosen[: None if names else _MOST_PANELS]}


def _against_data(draws: Draws, names: tuple[str, ...], ax: Any) -> Any:
    from compartments.plots.series import draw_bands

    predicted = Projection(draws, 1000).observations()
    if others := [name for name in names if name not in predicted]:
        kind = others[0] if others[0] in KINDS else "trajectories"
        raise CompartmentsError(
            f"{others[0]!r} is not among the observed columns, {listing(predicted)}. For another "
            f'figure give its kind, as in kind="{kind}".'
        )
    fans = bands(predicted, names)
    return draw_bands(
        fans, observed={k: x for k, x in draws.spec.observed.items() if k in fans}, ax=ax
    )


def _nowcast(draws: Draws, names: tuple[str, ...], ax: Any) -> Any:
    from compartments.plots.series import draw_bands

    fans = {
        name: x.iloc[-_RECENT:]
        for name, x in bands(nowcast(Projection(draws, 1000)), names).items()
    }
    observed = draws.spec.observed
    return draw_bands(
        fans, observed={name: observed[name].loc[x.index] for name, x in fans.items()}, ax=ax
    )


def _parts(modes: Modes | None) -> dict[str, Any]:
    """Which draws belong to each mode, if the posterior is split."""
    if modes is None:
        return {}
    return {f"mode {i} ({share:.0%})": modes.labels == i for i, share in modes.shares.items()}


def _in_time(
    draws: Draws,
    series: xr.Dataset,
    names: tuple[str, ...],
    ax: Any,
    reference: float | None = None,
) -> Any:
    from compartments.plots.series import draw_bands, draw_split_bands

    if not (parts := _parts(draws.modes_of(series.sizes["draw"]))):
        return draw_bands(bands(series, names), reference=reference, ax=ax)
    by_mode = {label: bands(series.isel(draw=own), names) for label, own in parts.items()}
    return draw_split_bands(by_mode, reference=reference, ax=ax)


def _trajectories(draws: Draws, names: tuple[str, ...], ax: Any) -> Any:
    # Over rows of different lengths, an incidence would look jagged.
    timeline = draws.spec.table.timeline
    by_step = bool(timeline.cuts) and timeline.even.rows > _FEWEST_STEPS
    return _in_time(draws, Projection(draws, 500).trajectories(by_step=by_step), names, ax)


def _reproduction(draws: Draws, names: tuple[str, ...], ax: Any) -> Any:
    numbers = Projection(draws, 500).reproduction_number()
    return _in_time(draws, numbers.to_dataset(name="effective reproduction number"), (), ax, 1.0)


def _traces(draws: Draws, names: tuple[str, ...], ax: Any) -> Any:
    from compartments.plots.posterior import draw_traces

    return draw_traces(
        dict(list(draws.varying(names).items())[:_MOST_PANELS]), _parts(draws.modes), ax=ax
    )


def _pairs(draws: Draws, names: tuple[str, ...], ax: Any) -> Any:
    from compartments.plots.posterior import draw_pairs

    chosen = list(draws.varying(names).items())[: None if names else _MOST_PAIRS]
    return draw_pairs(dict(chosen), _parts(draws.modes), ax=ax)


KINDS: dict[str, Callable[[Draws, tuple[str, ...], Any], Any]] = {
    "fit": _against_data,
    "trajectories": _trajectories,
    "reproduction": _reproduction,
    "nowcast": _nowcast,
    "traces": _traces,
    "pairs": _pairs,
}


def marked(figure: Any, converged: bool, ax: Any = None) -> Any:
    """A figure travels without its warnings, so an unconverged one says so itself."""
    if not converged:
        from compartments.plots.style import warn_across

        warn_across(figure, "NOT CONVERGED: do not use", ax)
    return figure
