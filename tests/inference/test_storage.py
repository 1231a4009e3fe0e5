import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import IN_BED, school

import compartments as cm
from compartments.estimators import MaximumPosterior, Metropolis

pytestmark = pytest.mark.filterwarnings("ignore::compartments.support.errors.CompartmentsWarning")
ODD = "Boys (in bed)/day"


@pytest.fixture(scope="module")
def fits():
    data = pd.DataFrame({ODD: IN_BED, "Open(x)": 1.0}, pd.date_range("1978-01-22", periods=14))
    rich = school(
        data=data,
        parameters={
            "β": cm.Piecewise(["1978-01-22", "1978-01-28"], cm.LogNormal(0.5, 0.3)),
            "beta": "β * `Open(x)`",
            "gamma": cm.Piecewise(["1978-01-22", "1978-01-30"], [0.5, cm.Gamma(20, 40)]),
        },
        initial={"S": "763 - I", "I": cm.Gamma(4, 4)},
        observations=[cm.Observe(ODD, cm.NegativeBinomial("I", 10))],
        derived={"ever": "I + R"},
        method="difference",
        backend="numpy",
    )
    return [Metropolis(seed=1).fit(school()), MaximumPosterior(seed=1, starts=2).fit(rich)]


@pytest.mark.parametrize("which", [0, 1])
def test_a_saved_fit_opens_whole(fits, which, tmp_path):
    fit = fits[which]
    fit.save(tmp_path / "fit.nc")
    loaded = cm.load_fit(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.problem.model == fit.problem.model
    xr.testing.assert_identical(loaded.draws, fit.draws)
    xr.testing.assert_equal(loaded.predict(), fit.predict())
    xr.testing.assert_equal(loaded.trajectories(), fit.trajectories())
    loaded.save(tmp_path / "fit.nc")
    converted = loaded.to_arviz()
    np.testing.assert_array_equal(converted.posterior["R0"], fit.draws["R0"])
    assert set(converted.posterior_predictive.data_vars) == set(converted.observed_data.data_vars)


def test_r0_is_given_for_each_draw_and_phase():
    starts = ["1978-01-22", "1978-01-28"]
    problem = school(method="difference", backend="numpy").replace(
        parameters={"beta": cm.Piecewise(starts, cm.LogNormal(0.5, 0.3))}
    )
    draws = MaximumPosterior(seed=1, starts=1).fit(problem).draws
    assert draws["R0"].dims == ("chain", "draw", "phase")
    np.testing.assert_allclose(draws["R0"], draws["beta"] / draws["gamma"])


def test_what_is_not_a_fit_is_refused(fits, tmp_path):
    fits[0].save(tmp_path / "fit.nc")
    content = (tmp_path / "fit.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[: len(content) // 2])
    (tmp_path / "text.nc").write_text("hello")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    xr.Dataset(attrs={"version": 99}).to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    expected = {"cut": "damaged", "text": "not a saved fit", "other": "not a saved fit"}
    for name, message in (expected | {"later": "Upgrade", "absent": "no such file"}).items():
        with pytest.raises(cm.CompartmentsError, match=f"{name}.nc.*{message}"):
            cm.load_fit(tmp_path / f"{name}.nc")


def test_a_full_disk_leaves_the_earlier_file(fits, tmp_path):
    import resource

    path, limits = tmp_path / "fit.nc", resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("earlier")
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(cm.CompartmentsError, match="cannot write"):
            fits[0].save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.nc", "earlier")]
