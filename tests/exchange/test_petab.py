"""PEtab problems against closed forms, the format's test suite and its benchmark collection."""

import json
import math
import re

import numpy as np
import pytest
import yaml
from scipy import stats

import compartments as cm
from compartments.cli.main import main
from compartments.estimators import MaximumLikelihood, MaximumPosterior

# X is made at the pace 2 and lost at the rate k. `t` is a name that our language reserves.
MODEL = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="turnover">
<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="cell" initialConcentration="10"/></listOfSpecies>
<listOfParameters><parameter id="k" value="0.5"/><parameter id="t" value="3"/></listOfParameters>
<listOfReactions>
<reaction id="made"><listOfProducts><speciesReference species="X"/></listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><cn>2</cn></math></kineticLaw>
</reaction>
<reaction id="lost"><listOfReactants><speciesReference species="X"/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><ci>k</ci><ci>X</ci></apply></math></kineticLaw></reaction>
</listOfReactions></model></sbml>"""
TOP = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""
PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
MEASUREMENTS = "observableId|simulationConditionId|time|measurement"
TIMES, VALUES = np.array([0, 0.4, 0.4, 2.75]), np.array([9.5, 9.1, 8.8, 5.2])
TABLES = {
    "parameters": f"{PARAMETERS}\nk|log10|0.01|10|0.6|1",
    "conditions": "conditionId\nc",
    "observables": "observableId|observableFormula|noiseFormula\ny|X|0.3",
    "measurements": MEASUREMENTS + "".join(map("\ny|c|{}|{}".format, TIMES, VALUES)),
}


def level(times, k=0.6, start=10):
    return 2 / k + (start - 2 / k) * np.exp(-k * np.asarray(times))


@pytest.fixture
def write(tmp_path):
    def written(top=TOP, model=MODEL, **tables):
        for name, text in (TABLES | tables).items():
            (tmp_path / f"{name}.tsv").write_text(re.sub(r"(?<! )\|(?! )", "\t", text))
        (tmp_path / "model.xml").write_text(model)
        (tmp_path / "problem.yaml").write_text(top)
        return tmp_path / "problem.yaml"

    return written


def at_nominal(path):
    problem = cm.load_petab(path).replace(backend="numpy")
    return pytest.approx(problem.log_likelihood(problem.nominal), abs=2e-3)


@pytest.mark.parametrize(("noise", "family"), [("normal", stats.norm), ("laplace", stats.laplace)])
@pytest.mark.parametrize(
    ("scale", "forward", "slope"),
    [("lin", np.asarray, 1), ("log", np.log, VALUES), ("log10", np.log10, VALUES * np.log(10))],
)
def test_each_noise_on_each_scale(write, noise, family, scale, forward, slope):
    header = (
        "observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution"
    )
    path = write(observables=f"{header}\ny|X|0.1 + 0.02 * y|{scale}|{noise}")
    means = level(TIMES)
    logs = family.logpdf(forward(VALUES), forward(means), 0.1 + 0.02 * means) - np.log(slope)
    assert logs.sum() == at_nominal(path)


def test_conditions_placeholders_and_formulas(write):
    path = write(
        parameters=f"{PARAMETERS}\nfast|log|0.01|10|0.9|1\ngain|lin|0|5|1.5|1\nsd|lin|||0.4|0",
        conditions="conditionId|k|X\nplain||\nfast|fast|4\nunused|7|7",
        observables="observableId|observableFormula|noiseFormula\n"
        "y|observableParameter1_y * pow(X, 2) + log10(t) * time|noiseParameter1_y",
        measurements=f"{MEASUREMENTS}|observableParameters|noiseParameters\n"
        "y|plain|1|60|gain|sd\ny|plain|1|58|1|2\ny|plain|1|120|2|3\ny|plain|0|99|1|5\n"
        "y|fast|0.3|20|gain|sd\ny|fast|1|13|gain|0.7",
    )
    times = np.array([1, 1, 1, 0, 0.3, 1])
    levels = np.r_[level(times[:4], 0.5), level(times[4:], 0.9, 4)]
    means = np.array([1.5, 1, 2, 1, 1.5, 1.5]) * levels**2 + np.log10(3) * times
    logs = stats.norm.logpdf([60, 58, 120, 99, 20, 13], means, [0.4, 2, 3, 5, 0.4, 0.7])
    assert logs.sum() == at_nominal(path)
    assert cm.load_petab(path).nominal == {"fast": 0.9, "gain": 1.5}


@pytest.mark.parametrize(
    ("scale", "kind", "given", "expected"),
    [
        ("lin", "", "", stats.uniform(0.01, 9.99)),
        ("log10", "", "", stats.loguniform(0.01, 10)),
        ("log10", "parameterScaleUniform", "-1;3", stats.loguniform(0.1, 10)),
        ("log10", "uniform", "0;2", stats.uniform(0, 2)),
        ("log10", "uniform", "", stats.uniform(0.01, 9.99)),
        ("log10", "normal", "1;2", stats.norm(1, 2)),
        ("log", "laplace", "1;2", stats.laplace(1, 2)),
        ("lin", "logNormal", "0;0.5", stats.lognorm(0.5)),
        ("log10", "logLaplace", "0;0.5", stats.loglaplace(2)),
        ("lin", "parameterScaleNormal", "1;2", stats.norm(1, 2)),
        ("log10", "parameterScaleNormal", "1;0.5", stats.lognorm(0.5 * np.log(10), scale=10)),
        ("log", "parameterScaleLaplace", "1;0.5", stats.loglaplace(2, scale=np.e)),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_prior_is_truncated_at_the_bounds(write, scale, kind, given, expected):
    header = f"{PARAMETERS}|objectivePriorType|objectivePriorParameters"
    path = write(parameters=f"{header}\nk|{scale}|0.01|10|0.6|1|{kind}|{given}")
    posterior = cm.load_petab(path).replace(backend="numpy").posterior
    values = np.array([0.2, 1.7])
    found = posterior.weighted(likelihood=0, jacobian=0).log_density(
        posterior.unconstrained({"k": values})
    )
    mass = expected.cdf(10) - expected.cdf(0.01)
    np.testing.assert_allclose(found, expected.logpdf(values) - np.log(mass))


OBSERVABLES = "observableId|observableFormula|noiseFormula\ny|"


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"top": TOP.replace("version: 1", "version: 2.0.0")}, "format_version '2.0.0' is not"),
        ({"top": TOP + "extensions: {sciml: 1}"}, "extension is not supported"),
        ({"top": TOP + "  mapping_files: [m.tsv]"}, "mapping_files"),
        ({"top": TOP + "- {}"}, "more than one entry"),
        ({"top": TOP.replace("model.xml", "'https://example.org/m.xml'")}, "URL in sbml_files"),
        ({"top": TOP.replace("conditions.tsv", "lost.tsv")}, "lost.tsv: there is no such file"),
        ({"top": "a: &a [1]\nb: *a"}, "alias"),
        ({"top": "- ["}, "not valid YAML"),
        ({"top": "format_version: ''"}, "not a PEtab problem"),
        ({"measurements": f"{MEASUREMENTS}|preequilibrationConditionId\ny|c|1|1|c"}, "pre-equil"),
        ({"measurements": f"{MEASUREMENTS}\ny|c|inf|1"}, "line 2: a measurement at steady state"),
        ({"measurements": f"{MEASUREMENTS}\ny|c|1|1,5"}, "measurement must be a finite number"),
        ({"measurements": f"{MEASUREMENTS}\ny|d|1|1"}, "unknown condition 'd'"),
        ({"measurements": f"{MEASUREMENTS}|noiseParameters\ny|c|1|1|2"}, "0 placeholder"),
        ({"measurements": f"{MEASUREMENTS}|Noise parameters\ny|c|1|1|2"}, "as 'noiseParameters'"),
        ({"measurements": MEASUREMENTS.replace("|", ",")}, "tabs between them"),
        ({"measurements": MEASUREMENTS}, "no measurements"),
        ({"observables": OBSERVABLES + "Z|1"}, "line 2: observableFormula: 'Z' is not in the"),
        ({"observables": OBSERVABLES + "__import__(os)|1"}, "unknown function"),
        ({"observables": OBSERVABLES + "k|1"}, "at time 0"),
        (
            {"observables": OBSERVABLES + "k|1", "measurements": f"{MEASUREMENTS}\ny|c|0|1"},
            "time 0",
        ),
        ({"observables": OBSERVABLES + "piecewise(X, time > 1)|1"}, "lacks its last value"),
        ({"observables": OBSERVABLES + "sinh(X, (1)|1"}, "ends too early"),
        (
            {"observables": OBSERVABLES + "X|1\nk|X|k", "measurements": f"{MEASUREMENTS}\nk|c|1|1"},
            "Rename",
        ),
        ({"observables": OBSERVABLES + "X|1\ny|X|2"}, "Give it once"),
        ({"conditions": "conditionId|K\nc|1"}, "Did you mean 'k'"),
        ({"conditions": "conditionId|k\nc|1"}, "sets 'k' too"),
        ({"parameters": f"{PARAMETERS}\nk|log10|0|10|1|1"}, "finite bounds above 0"),
        ({"parameters": f"{PARAMETERS}\nk|lin|||1|1"}, "lowerBound must be a number"),
    ],
)
def test_what_is_wrong_or_not_supported_is_named(write, changes, said):
    with pytest.raises(cm.CompartmentsError, match=said):
        cm.load_petab(write(**changes))


def functions(x):
    """Each at an argument within its domain, for 0 < x < 1."""
    for name, reciprocal in {"sin": "csc", "cos": "sec", "tan": "cot"}.items():
        for h in ("", "h"):
            plain, inverse = getattr(math, name + h), getattr(math, f"a{name}{h}")
            text, a = ("1 + x", 1 + x) if name + h == "cosh" else ("-x", -x)
            yield f"{name}{h}({text})", plain(a)
            yield f"{reciprocal}{h}({text})", 1 / plain(a)
            yield f"arc{name}{h}({text})", inverse(a)
            yield f"arc{reciprocal}{h}(1 / ({text}))", inverse(a)
    yield "arcsinh(-1e9 * x)", math.asinh(-1e9 * x)
    yield "log(x, 3) + 2 * log2(x) + 4 * ln(x)", math.log(x, 3) + math.log2(x**2) + math.log(x**4)


def conditions(x):
    yield "sign(x) + 2 * sign(-x) + 4 * sign(floor(x))", -1
    yield "piecewise(1, x > 0.9, 2, x > 0.1, 3, true, 4)", 2
    yield "piecewise(1, false, 2, x > 0.1 && x > 0.9, x)", x
    yield "piecewise(1, time >= 0.4, 2) + piecewise(4, time > 0.4, 8)", 9
    yield "x > 0 || x > 2 && x > 3", 0  # from the left, unlike in C
    yield "x > 3 && x > 2 || x > 0", 1
    yield "!x + 2 * !(x > 1) + 4 * !!x + !-x^2 * 8", 6
    yield "max(x != 1, x) + min(2, x <= 1)", 2
    yield "where(0 < x and x < 0.1 or not x > 0, 1, 2) + -x**2", 2 - x**2
    yield "cos(2 * pi) + x", 1 + x


@pytest.mark.parametrize("cases", [functions, conditions])
def test_the_functions_and_operators_of_formulas(write, cases):
    """An error of 0.001 in any one would cost half a log unit."""
    texts, values = zip(*cases(0.6), strict=True)
    formulas = (re.sub(r"\bx\b", "k", text) for text in texts)
    path = write(
        observables=OBSERVABLES[:-3] + "".join(f"\ny{n}|{x}|0.001" for n, x in enumerate(formulas)),
        measurements=MEASUREMENTS + "".join(f"\ny{n}|c|0.4|{x}" for n, x in enumerate(values)),
    )
    assert len(values) * stats.norm.logpdf(0, 0, 0.001) == at_nominal(path)


def test_comparisons_in_a_row_are_warned_of(write):
    path = write(observables=OBSERVABLES + "piecewise(0, 1 < k < 2, X)|0.3")
    with pytest.warns(cm.CompartmentsWarning, match="Join them with &&"):
        assert stats.norm.logpdf(VALUES, level(TIMES), 0.3).sum() == at_nominal(path)


def test_an_id_called_pi_is_not_the_constant_even_in_an_angle(write):
    path = write(model=MODEL.replace('"t"', '"pi"'), observables=OBSERVABLES + "X + sin(pi)|0.3")
    assert stats.norm.logpdf(VALUES, level(TIMES) + np.sin(3), 0.3).sum() == at_nominal(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"top": TOP + "  mapping_files: []"},
        {"parameters": TABLES["parameters"] + "\nsd|lin|0.3|0.3|0.3|1",
         "observables": OBSERVABLES + "X|sd"},
        {"measurements": TABLES["measurements"].replace("measurement", "measurement|Time")},
        {"measurements": TABLES["measurements"].replace("\ny", "\n7|y").replace(
            "observableId", "observableParameters|observableId"),
         "observables": OBSERVABLES + "X + 0 * observableParameter1_y|0.3"},
    ],
)  # fmt: skip
def test_what_is_odd_but_valid_changes_nothing(write, changes):
    assert stats.norm.logpdf(VALUES, level(TIMES), 0.3).sum() == at_nominal(write(**changes))


def test_a_condition_may_set_what_only_the_observables_use(write):
    path = write(
        parameters=TABLES["parameters"] + "\nhigh|lin|0|5|1.5|1",
        conditions="conditionId|gain|sd\na|2|0.3\nb|high|0.7",
        observables=OBSERVABLES + "gain * X|sd\nz|gain|1",
        measurements=f"{MEASUREMENTS}\ny|a|1|14\ny|b|2|8\nz|b|1|1",
    )
    means = [2 * level(1), 1.5 * level(2), 1.5]
    assert stats.norm.logpdf([14, 8, 1], means, [0.3, 0.7, 1]).sum() == at_nominal(path)


def test_all_measurements_may_be_at_time_0(write):
    path = write(measurements=f"{MEASUREMENTS}\ny|c|0|9\ny|c|0|10.5")
    assert stats.norm.logpdf([9, 10.5], 10, 0.3).sum() == at_nominal(path)


def test_the_most_probable_value_says_that_a_logarithmic_scale_pulls_it(write):
    problem = cm.load_petab(write()).replace(backend="numpy")
    with pytest.warns(cm.CompartmentsWarning, match="pulls the most probable value of 'k' down"):
        MaximumPosterior(seed=1, starts=1, progress=False).fit(problem)


def test_a_parameter_that_nothing_uses_is_left_out_with_a_warning(write):
    with pytest.warns(cm.CompartmentsWarning, match="no measurement depends on 'spare'"):
        problem = cm.load_petab(write(parameters=TABLES["parameters"] + "\nspare|lin|0|1|0.5|1"))
    assert problem.nominal == {"k": 0.6} and not problem.replace(parameters={"k": 1}).nominal


def test_the_command_fits_a_petab_file_and_saves_its_problem(write, tmp_path):
    arguments = ["fit", str(write()), "--estimator", "MaximumLikelihood", "--seed", "1"]
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    fit, rates = cm.load_fit(tmp_path / "results" / "fit.nc"), np.linspace(0.3, 0.9, 6001)
    best = rates[((level(TIMES, rates[:, None]) - VALUES) ** 2).sum(axis=1).argmin()]
    assert not stopped.value.code and float(fit.estimates["k"]) == pytest.approx(best, abs=2e-4)
    assert fit.problem.nominal == {"k": 0.6}


def test_bounds_so_wide_that_draws_overflow_can_still_be_checked(write, tmp_path):
    path = write(
        parameters=TABLES["parameters"] + "\nsd|log10|1e-10|1e10|1|1",
        observables=OBSERVABLES.replace("\n", "|observableTransformation\n") + "X|sd|log",
    )
    with pytest.raises(SystemExit) as stopped:
        main(["check", str(path), "--out", str(tmp_path / "checked")])
    assert not stopped.value.code


@pytest.mark.slow
@pytest.mark.parametrize("case", [f"{number:04}" for number in range(1, 21)])
def test_the_test_suite(data_folder, case):
    folder = data_folder.parent / "formats" / "petab_suite" / case
    if case in ("0009", "0010", "0017", "0018"):
        with pytest.raises(cm.CompartmentsError, match="pre-equilibration"):
            cm.load_petab(folder / f"_{case}.yaml")
        return
    problem = cm.load_petab(folder / f"_{case}.yaml")
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    assert problem.log_likelihood(problem.nominal) == pytest.approx(solution["llh"], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["B0710", "B0711", "B0851", "B0955", "B0963", "B0991"])
def test_each_condition_is_a_whole_copy_of_the_model(data_folder, write, name):
    known = json.loads((data_folder.parent / "reference" / "biomodels.json").read_text())[name]
    species = max(known["peak"], key=lambda x: np.ptp(known["values"][x]))
    sd, pairs = (
        0.01 * known["peak"][species],
        [*zip(known["times"], known["values"][species], strict=True)],
    )
    path = write(
        parameters=f"{PARAMETERS}\nnoise|lin|0|1e30|{sd}|1",
        conditions="conditionId\na\nb",
        observables=f"{OBSERVABLES}{species}|noise",
        measurements=MEASUREMENTS + "".join(f"\ny|{c}|{t}|{x}" for c in "ab" for t, x in pairs),
    )
    model = data_folder.parent / "formats" / "biomodels" / f"{name}.xml"
    path.with_name("model.xml").write_bytes(model.read_bytes())
    problem, exact = cm.load_petab(path), 2 * len(pairs) * stats.norm.logpdf(0, 0, sd)
    assert problem.log_likelihood(problem.nominal) == pytest.approx(exact, abs=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::compartments.CompartmentsWarning"
)  # of bounds and other optima
@pytest.mark.parametrize("name", ["Giordano", "Okuonghae", "Oliveira", "Perelson", "Rahman"])
def test_the_benchmark_problems(data_folder, name):
    (path,) = (data_folder.parent / "formats" / "petab").glob(f"{name}*/*.yaml")
    known = json.loads((data_folder.parent / "reference" / "petab.json").read_text())[name]
    problem = cm.load_petab(path)
    assert problem.posterior.dimension == known["estimated"]
    assert -problem.log_likelihood(problem.nominal) == pytest.approx(known["nominal_nll"], rel=1e-8)
    if name != "Giordano":
        fit = MaximumLikelihood(seed=1).fit(problem)
        assert -fit.statistics["log_likelihood"] < known["best_known_nll"] + 1.92
