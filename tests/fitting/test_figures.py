import pytest
from problems import school

import compartments as cm
from compartments.estimators import MaximumPosterior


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
