"""The report of one round of FluSight."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version

import pandas as pd

from compartments.cli.page import bullets, captioned, folded, page, paragraph, scrolling
from compartments.plots.png import png_of
from compartments.plots.series import draw_bands
from compartments.studies.flusight.round import FluRound
from compartments.studies.flusight.season import NATION

_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
_WEEKS_SHOWN, _PANELS = 12, 12
_OVERALL = "Weekly admissions, by the ensemble and its members, all on one scale."
_METHOD = (
    "The forecast is the mean of the members' quantiles.",
    "sir: an SIR model of each location. Its transmission returns to a seasonal level, and has a "
    "part that all locations share.",
    "regression: growth over the next weeks, from recent local and national growth, the level of "
    "admissions and the time of year, in all the file's locations and seasons.",
    "The members' fits are posterior modes with a normal approximation, which their checks below "
    "may call poor. The manual's backtest measures how well the resulting intervals cover.",
)


def overview(made: FluRound, counts: pd.DataFrame, places: pd.DataFrame) -> pd.DataFrame:
    """Each location's last count, and its medians with their 95% intervals."""
    ranges = _wide(made.forecasts).apply(
        lambda row: f"{row[0.5]:,.0f} ({row[0.025]:,.0f}-{row[0.975]:,.0f})", axis=1
    )
    table = ranges.unstack().reindex(places.index).rename(columns="{:%Y-%m-%d}".format)
    last = counts.reindex(columns=places.index).iloc[-1]
    table.insert(0, f"{last.name:%Y-%m-%d}", last.map("{:,.0f}".format).where(last.notna(), ""))
    return table.set_axis(list(_names(places))).rename_axis(columns=None)


def report(
    made: FluRound, counts: pd.DataFrame, places: pd.DataFrame, name: str, doubts: Sequence[str],
    seed: int,
) -> str:  # fmt: skip
    first = [NATION] if NATION in places.index else [places["population"].idxmax()]
    members = {member: _wide(own) for member, own in made.members.groupby("model_id")}
    fans = {
        f"{member}: {_names(places)[first[0]]}": (first[0], wide)
        for member, wide in {"ensemble": _wide(made.forecasts), **members}.items()
        if first[0] in wide.index
    }
    checks = "\n\n".join(f"{key}: {x}" for key, fit in made.fits.items() for x in fit.warnings)
    sections = {
        "Warnings": [paragraph(x, "doubt") for x in doubts] or [paragraph("None.", "finding")],
        "Overall": [_figure(fans, counts, _OVERALL, one_scale=True)],
        "Each location": list(_by_location(made, counts, places.drop(first))),
        "The last count, and medians with 95% intervals": [
            scrolling(overview(made, counts, places).to_html(border=0, escape=True))
        ],
        "Method": [
            bullets([*_METHOD, f"compartments {version('compartments')}, with --seed {seed}."]),
            folded("The checks on the members' fits", checks or "None gave a warning."),
        ],
    }
    return page(f"Influenza admissions: {name}", sections, _opening(made, places, first[0]))


def _opening(made: FluRound, places: pd.DataFrame, code: str) -> str:
    ahead = _wide(made.forecasts).loc[code]
    last = ahead.iloc[-1]
    where = f"{len(places):,} locations" if len(places) > 1 else "one location"
    return (
        f"This is a forecast of weekly hospital admissions with influenza in {where}, up to the "
        f"week that ends on {ahead.index[-1]:%Y-%m-%d}. For that week, the median for "
        f"{_names(places)[code]} is {last[0.5]:,.0f}, with a 95% interval of {last[0.025]:,.0f} "
        f"to {last[0.975]:,.0f}."
    )


def _names(places: pd.DataFrame) -> pd.Series:
    names, codes = places["location_name"], places.index.to_series()
    return names.where(~names.duplicated(keep=False), names + " " + codes)


def _wide(table: pd.DataFrame) -> pd.DataFrame:
    rows = table[table["output_type"] == "quantile"].astype({"output_type_id": float})
    cells = ["location", "target_end_date"]
    return rows.pivot(index=cells, columns="output_type_id", values="value")[_LEVELS]


def _by_location(made: FluRound, counts: pd.DataFrame, places: pd.DataFrame) -> Iterator[str]:
    wide, names = _wide(made.forecasts), _names(places)
    for start in range(0, len(names), _PANELS):
        fans = {name: (code, wide) for code, name in names.iloc[start : start + _PANELS].items()}
        yield _figure(fans, counts, "Weekly admissions as reported so far, and the forecast.")


def _figure(
    fans: dict[str, tuple[str, pd.DataFrame]], counts: pd.DataFrame, caption: str, *,
    one_scale: bool = False,
) -> str:  # fmt: skip
    """`fans` maps each panel's name to a location and a table of quantiles."""
    recent = counts.iloc[-_WEEKS_SHOWN:]
    figure = draw_bands(
        {name: wide.loc[code] for name, (code, wide) in fans.items()},
        observed={name: recent[code] for name, (code, _) in fans.items() if code in recent},
    )
    if one_scale:
        top = max(axes.get_ylim()[1] for axes in figure.axes)
        for axes in figure.axes:
            axes.set_ylim(top=top)
    return captioned(png_of(figure, dpi=130), caption)
