"""The page of one round of FluSight."""

import pandas as pd

from compartments.cli.studies import flusight_report
from compartments.plots.png import png_of
from compartments.studies.flusight.round import FluRound


def test_the_page_opens_with_the_forecast_and_its_figures_can_be_compared_and_read(monkeypatch):
    weeks, codes = pd.date_range("2025-01-04", periods=4, freq="7D"), ["US", *"abcd"]
    cells = pd.MultiIndex.from_product(
        [codes, weeks[2:], [0.025, 0.25, 0.5, 0.75, 0.975]],
        names=["location", "target_end_date", "output_type_id"],
    ).to_frame(index=False)
    mean = cells.assign(output_type="quantile", value=4000 * cells["output_type_id"])
    members = [mean.assign(model_id=f"m{x}", value=x * mean["value"]) for x in (0.5, 1.5)]
    figures = []
    monkeypatch.setattr(
        flusight_report, "png_of", lambda x, dpi: figures.append(x) or png_of(x, dpi=dpi)
    )
    html = flusight_report.report(
        FluRound(mean, pd.concat(members), {}), pd.DataFrame(900.0, weeks[:2], codes),
        pd.DataFrame({"location_name": codes, "population": 1e6}, codes), "round", [], 1,
    )  # fmt: skip
    assert "US is 2,000, with a 95% interval of 100 to 3,900" in html.split("<section>")[0]
    [(bottom, top)] = {axes.get_ylim() for axes in figures[0].axes}
    assert bottom == 0 and top >= 1.5 * 3900
    assert html.count('<div class="wide"') == len(figures) == 2  # on a phone they scroll
