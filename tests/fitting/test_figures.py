import pytest
from problems import school

import compartments as cm
from compartments.estimators import MaximumPosterior, Metropolis


@pytest.fixture(scope="module")
def fit():
    return MaximumPosterior(seed=1, starts=1).fit(school())


@pytest.mark.parametrize(
    ("kind", "names"),
    [("fit", ["in_bed"]), ("trajectories", ["I", "R"]), ("traces", ["k"]), ("pairs", ["k", "R0"])],
)
def test_a_figure_shows_what_is_named_and_nothing_else(fit, kind, names):
    figure = fit.plot(*names, kind=kind)
    texts = {text.get_text() for text in figure.findobj(lambda x: hasattr(x, "get_text"))}
    assert texts >= set(names) and texts.isdisjoint(["S", "beta"])


@pytest.mark.parametrize(("name", "kind"), [("traces", "traces"), ("I", "trajectories")])
def test_a_name_that_needs_another_kind_says_which(fit, name, kind):
    with pytest.raises(cm.CompartmentsError, match=f'kind="{kind}"'):
        fit.plot(name)


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")
@pytest.mark.parametrize("estimator", [MaximumPosterior(seed=1, starts=1), Metropolis(seed=1)])
def test_a_fixed_entry_of_an_estimated_parameter_has_no_spread_and_no_panel(estimator):
    gamma = cm.Piecewise(["1978-01-22", "1978-01-30"], [0.47, cm.Gamma(20, 40)])
    fit = estimator.fit(school().replace(parameters={"gamma": gamma}))
    table = fit.summary("gamma")
    fixed, estimated = table.index
    assert table.loc[fixed, ["mean", "sd"]].tolist() == [0.47, 0] and table["sd"][estimated] > 0
    for kind in ("traces", "pairs"):
        figure = fit.plot("gamma", "k", kind=kind)
        assert len(figure.axes) == {"traces": 4, "pairs": 3}[kind]
