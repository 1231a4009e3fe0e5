"""Values over time: lines, and fans of quantiles."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from compartments.plots import style
from compartments.support.arrays import is_number
from compartments.support.errors import CompartmentsError, check_known, listing, located

_MOST_PANELS = 100
_MOST_IN_LEGEND = len(style.PALETTE) * len(style.DASHES)


def draw_series(frame: pd.DataFrame, *, title: str | None = None) -> Figure:
    """A line for each column of a table that is indexed by date or by number.

    >>> figure = draw_series(pd.DataFrame({"S": [9, 7, 4], "I": [1, 3, 5]}))
    >>> len(figure.axes[0].lines)
    2
    """
    if frame.empty:
        raise CompartmentsError("there is nothing to draw. Give at least one row and one column.")
    frame = frame.sort_index()
    times, values = _times(frame.index), _numbers(frame)
    names = [_name(column) for column in frame.columns]
    listed = len(names) <= _MOST_IN_LEGEND
    legend_columns = math.ceil(len(names) / 14) if listed else 0
    legend_width = legend_columns * (0.6 + 0.075 * max(map(len, names)))
    figure, (axes,) = style.new_figure(panel=(6.6 + legend_width, 3.8))
    lines = []
    for number, (name, column) in enumerate(zip(names, values.T, strict=True)):
        dashes, colour = divmod(number % _MOST_IN_LEGEND, len(style.PALETTE))
        lines += axes.plot(
            times, column, color=style.PALETTE[colour], linestyle=style.DASHES[dashes],
            linewidth=1.7 if listed else 0.8, label=name, **_lone_points(column),
        )  # fmt: skip
    if listed:
        legend = figure.legend(
            lines, ["line"] * len(lines), loc="outside right center", ncols=legend_columns,
            frameon=False, fontsize=9,
        )  # fmt: skip
        # Set afterwards, because a legend may drop a name that starts with an underscore.
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)
    else:
        axes.set_title(f"{len(names):,} series", loc="right", fontsize=9, color=style.GREY)
    if title:
        axes.set_title(style.plain(title), loc="left", fontsize=11, color=style.INK)
    time_axis(axes, frame.index)
    _value_axis(axes, values, log=False)
    return figure


def draw_bands(
    bands: Mapping[str, pd.DataFrame],
    *,
    observed: Mapping[str, pd.Series] | None = None,
    divider: Any = None,
    reference: float | None = None,
    steps: bool = False,
    log: bool = False,
) -> Figure:
    """A panel for each table of quantiles (see `draw_fan`), with what was `observed` on top.

    `divider` is the time at which the data end and `reference` a level to compare with, such as
    R = 1. On a `log` scale, observations of 0 or less are marked at the foot of their panel.

    >>> cases = pd.DataFrame({0.025: [1, 2], 0.5: [3, 5], 0.975: [6, 9]})
    >>> figure = draw_bands({"cases": cases}, observed={"cases": pd.Series([4])}, divider=0)
    >>> [text.get_text() for text in figure.legends[0].get_texts()]
    ['95% interval', 'median', 'observed', 'end of data']
    """
    observed = observed or {}
    if not 1 <= len(bands) <= _MOST_PANELS:
        raise CompartmentsError(
            f"a figure holds 1 to {_MOST_PANELS} panels, but {len(bands):,} were asked for. "
            "Choose the series to draw."
        )
    check_known("panel", observed, bands)
    figure, panels = style.new_panels(len(bands))
    entries: dict[str, Any] = {}
    for axes, (name, frame) in zip(panels, bands.items(), strict=True):
        with located(f"panel {name!r}"):
            draw_fan(axes, frame, steps=steps)
            shown = [_numbers(frame).ravel()]
            if name in observed:
                _check_same_kind(observed[name].index, frame.index, "the observations")
                shown.append(_draw_points(axes, observed[name], log, crowded=len(bands) > 4))
            if divider is not None:
                _draw_divider(axes, divider, frame.index)
        if reference is not None:
            axes.axhline(reference, color=style.VERMILION, linewidth=1, linestyle="--", zorder=2.5)
            shown.append(np.array([reference]))
        axes.set_title(_name(name), loc="left", fontsize=11, color=style.INK)
        time_axis(axes, frame.index, most=8 if len(bands) <= 2 else 5)
        _value_axis(axes, np.concatenate(shown), log=log)
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 5),
        frameon=False, fontsize=9,
    )  # fmt: skip
    return figure


def draw_fan(
    axes: Axes, quantiles: pd.DataFrame, *, colour: str = style.BLUE, steps: bool = False
) -> None:
    """Shade between each quantile and its mirror image, and draw the median if it is there.

    `quantiles` has a row for each time and a column for each level, such as 0.025, 0.5 and 0.975.
    With `steps`, a row's values hold until the next row. The artists are labelled for a legend.

    >>> figure, (axes,) = style.new_figure()
    >>> draw_fan(axes, pd.DataFrame({0.25: [1, 2], 0.5: [3, 5], 0.75: [6, 9]}))
    >>> axes.get_legend_handles_labels()[1]
    ['50% interval', 'median']
    """
    levels = _levels(quantiles)
    quantiles = quantiles.sort_index()
    times, values = _times(quantiles.index), _numbers(quantiles[levels]).T
    pairs = len(levels) // 2
    for pair in range(pairs):
        # Solid tints, not transparency, so that the legend shows the colours of the figure.
        strength = 0.18 + 0.22 * pair / (pairs - 1) if pairs > 1 else 0.25
        tint: Any = 1 - strength * (1 - np.array(to_rgb(colour)))
        lower, upper = values[pair], values[-1 - pair]
        label = f"{100 * (1 - 2 * levels[pair]):.4g}% interval"
        if len(times) == 1:
            axes.vlines(times, lower, upper, colors=[tint], linewidth=12, label=label, zorder=1)
        else:
            axes.fill_between(
                times, lower, upper, step="post" if steps else None, color=tint, linewidth=0,
                label=label,
            )  # fmt: skip
    if len(levels) % 2:
        axes.plot(
            times, values[pairs], color=colour, linewidth=1.6, label="median",
            drawstyle="steps-post" if steps else "default", **_lone_points(values[pairs]),
        )  # fmt: skip


def time_axis(axes: Axes, index: pd.Index, *, most: int = 8) -> None:
    """Set the horizontal axis up for the dates or the numbers in `index`."""
    axes.margins(x=0.015)
    if _is_dated(index):
        if len(index) == 1:  # matplotlib would pad a lone date by two years
            day = np.timedelta64(1, "D")
            first, last = axes.dataLim.intervalx
            if first == last:
                axes.set_xlim(_times(index)[0] - day, _times(index)[0] + day)
        style.date_axis(axes.xaxis, most=most)
    else:
        whole = bool(np.all(_times(index) % 1 == 0))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole))
        axes.set_xlabel(style.plain(index.name or "time"), fontsize=9, color=style.INK)


def _value_axis(axes: Axes, values: Any, *, log: bool) -> None:
    values = values[np.isfinite(values)]
    if log and (values > 0).any():
        axes.set_yscale("log")
    elif values.size and values.min() >= 0 and values.max() > 0:
        axes.set_ylim(0, 1.05 * values.max())
    style.count_axis(axes.yaxis)


def _draw_points(axes: Axes, series: pd.Series, log: bool, *, crowded: bool) -> Any:
    times, values = _times(series.index), _numbers(series)
    size = (4.0 if len(series) <= 60 else 2.8) * (0.75 if crowded else 1)
    look: dict[str, Any] = {"color": style.INK, "markeredgewidth": 0, "clip_on": False, "zorder": 3}
    off_scale = (values <= 0) & log
    points = axes.plot(
        times[~off_scale], values[~off_scale], "o", markersize=size, label="observed", **look
    )
    if off_scale.any():
        points += axes.plot(
            times[off_scale], np.zeros(off_scale.sum()), "v", markersize=size + 1.5,
            transform=axes.get_xaxis_transform(), label="observed, 0 or less", **look,
        )  # fmt: skip
    for line in points:
        line.set_in_layout(False)
    return values


def _draw_divider(axes: Axes, divider: Any, index: pd.Index) -> None:
    try:
        at = pd.Index([divider if is_number(divider) else pd.Timestamp(divider)])
    except (TypeError, ValueError):
        raise CompartmentsError(f"the divider, {divider!r}, is no date or number.") from None
    _check_same_kind(at, index, "the divider")
    axes.axvline(_times(at)[0], color=style.GREY, linewidth=1, linestyle=":", label="end of data")


def _check_same_kind(times: pd.Index, index: pd.Index, what: str) -> None:
    if len(times) and _is_dated(times) != _is_dated(index):
        raise CompartmentsError(
            f"{what} and the quantiles count time differently. Use dates for both, or numbers."
        )


def _levels(quantiles: pd.DataFrame) -> list[float]:
    columns = list(quantiles.columns)
    if quantiles.empty:
        raise CompartmentsError("there is nothing to draw. Give at least one row of quantiles.")
    if all(is_number(level) and 0 <= level <= 1 for level in columns):
        levels = sorted(columns)
        if len(set(levels)) == len(levels) and np.allclose(np.add(levels, levels[::-1]), 1):
            return levels
    raise CompartmentsError(
        "the columns must be quantile levels that pair up around the median, such as 0.025, 0.5 "
        f"and 0.975, but are {listing(columns)}."
    )


def _is_dated(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period")


def _times(index: pd.Index) -> Any:
    if _is_dated(index):
        stamps = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        return pd.DatetimeIndex(stamps).tz_localize(None).to_numpy()
    if len(index) and not pd.api.types.is_numeric_dtype(index):
        raise CompartmentsError(
            f"the rows must be indexed by date or by number, but start {listing(index[:2])}. "
            "Make the time column the only index."
        )
    return index.to_numpy(dtype=float)


def _numbers(table: pd.DataFrame | pd.Series) -> Any:
    try:
        return table.astype(float).to_numpy()
    except (TypeError, ValueError) as error:
        raise CompartmentsError(f"only numbers can be drawn: {error}. Drop that column.") from None


def _lone_points(values: Any) -> dict[str, Any]:
    """Markers for values between two gaps, which a line alone would not show."""
    known = np.pad(np.isfinite(values), 1)
    lone = known[1:-1] & ~known[:-2] & ~known[2:]
    return {"marker": "o", "markersize": 3, "markevery": lone.tolist()} if lone.any() else {}


def _name(key: object) -> str:
    parts = key if isinstance(key, tuple) else (key,)
    return style.short(", ".join(str(part) for part in parts if part != ""))
