"""A fit as the groups of ArviZ's schema. They are worked out from the draws, and never saved."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from compartments.density.posterior import Posterior
from compartments.language.continuous import Flat
from compartments.results.approximation import is_poor
from compartments.results.draws import Draws
from compartments.results.pointwise import pointwise_log_likelihood
from compartments.results.prior_predictive import predicted_at
from compartments.results.projection import Projection
from compartments.results.quantities import Quantities
from compartments.results.storage import WHOLE_ROWS
from compartments.spec import ProblemSpec
from compartments.support.errors import CompartmentsError, listing, silenced, warn

_PRIOR_DRAWS, _FEWER_DRAWS = 500, 1000
_AT_ONCE = 2e7  # numbers in the paths of one batch of draws
_MOST_VALUES = 1e8  # in one group: 800 MB
_OF_DATA = ("observed_data", "posterior_predictive", "prior_predictive")
_COUNTS = ("n_steps", "tree_depth")
_HELD_OUT = "Compare forecasts, by compare_fits(held_out=) or backtest."

Groups = dict[str, xr.Dataset]


def arviz_tree(
    draws: Draws, sample_stats: xr.Dataset | None, *, estimator: Mapping[str, Any],
    warnings: Sequence[str], is_optimum: bool,
) -> Any:  # fmt: skip
    """A DataTree, or `InferenceData` for ArviZ before 1.0. Its "notes" explain what it lacks."""
    spec = draws.spec
    reason = _why_no_likelihood(draws, estimator, warnings, is_optimum=is_optimum)
    if len(draws) * sum(x.values.size for x in spec.series) > _MOST_VALUES:
        reason = reason or "it would not fit in memory. Use compare_fits, or keep fewer draws."
        predicted = Projection(draws, _FEWER_DRAWS).observations(
            replicates=spec.table.has_replicates
        )
        groups = {"posterior_predictive": predicted.expand_dims(chain=[0])}
    else:
        groups = _for_each_draw(draws, likelihood=not reason)
    notes = [f"log_likelihood is left out: {reason}"] if reason else []
    if reason:  # ArviZ's own error would not say why
        warn(notes[0])
    else:
        notes += _on_the_likelihood(spec, groups["log_likelihood"], is_optimum=is_optimum)
    groups = {"posterior": draws.values, **groups}
    groups["observed_data"] = _observed(spec, groups["posterior_predictive"])
    stats = xr.Dataset() if sample_stats is None else sample_stats
    if is_optimum and stats:  # ArviZ would pair them with the draws
        notes.append("sample_stats is left out: fit.sample_stats is by search, and not by draw.")
    elif not is_optimum and (stats := _sampler_statistics(draws, stats, warnings)):
        groups["sample_stats"] = stats
    priors, on_priors = _from_priors(draws)
    groups = _with_whole_counts(spec, groups | priors)
    return _assembled(groups, "\n".join([*warnings, *notes, *on_priors]))


def _why_no_likelihood(
    draws: Draws, estimator: Mapping[str, Any], warnings: Sequence[str], *, is_optimum: bool
) -> str | None:
    if draws.spec.process.is_random:
        return (
            "with process noise, each draw's latent states have already followed the value that "
            f"is to be left out, so cross-validation would flatter the model. {_HELD_OUT}"
        )
    return why_unsound(draws, estimator, warnings, is_optimum=is_optimum)


def why_unsound(
    draws: Draws, estimator: Mapping[str, Any], warnings: Sequence[str], *, is_optimum: bool
) -> str | None:
    """Why cross-validation cannot start from these draws, if it cannot."""
    if estimator.get("quasi"):
        return f"a quasi-likelihood gives no probability to a count. {_HELD_OUT}"
    if WHOLE_ROWS in warnings:
        return "the fit was made under an earlier rule for changes within a row. Fit again."
    if is_optimum and (is_poor(warnings) or draws.is_one_point):
        return "this optimiser's draws do not stand for a posterior. Fit with a sampler."
    return None


def _on_the_likelihood(
    spec: ProblemSpec, pointwise: xr.Dataset, *, is_optimum: bool
) -> Iterator[str]:
    (densities,) = (x.to_numpy() for x in pointwise.data_vars.values())
    if fixed := (densities == densities[0, 0]).all(axis=(0, 1)).sum():
        yield (
            f"No unknown bears on {fixed} of the values, for which loo fails from ArviZ 1.0 on. "
            "Use compare_fits."
        )
    if is_optimum:
        yield "The draws approximate a posterior about an optimum, so cross-validation is rough."
    if any(series.triangle for series in spec.series):
        yield "log_likelihood is that of each count so far, without the timing of its reports."
    if spec.process.states:
        yield "log_likelihood is that of each value given the observed state before it."
    if any(series.censored.any() for series in spec.series):
        yield (
            "For a censored value, log_likelihood is the probability of lying beyond the limit. "
            "The predictive draws are not censored."
        )


def _for_each_draw(draws: Draws, *, likelihood: bool) -> Groups:
    """ArviZ pairs these with the posterior by chain and draw, so no draw may be skipped."""
    spec, values = draws.spec, draws.values
    size = spec.table.timeline.rows * max(len(spec.diagram.elements), 1)
    batches = int(np.ceil(len(draws) * size / _AT_ONCE))
    parts: dict[str, list[xr.Dataset]] = {}
    for number, places in enumerate(np.array_split(range(len(draws)), min(batches, len(draws)))):
        chain, draw = (xr.Variable("one", x) for x in np.divmod(places, values.sizes["draw"]))
        some = values.isel(chain=chain, draw=draw).drop_vars(["chain", "draw"], errors="ignore")
        batch = replace(draws, values=some.rename_dims(one="draw").expand_dims("chain"))
        projection = Projection(batch, len(places), draws.seed + number)
        predicted = projection.observations(replicates=spec.table.has_replicates)
        parts.setdefault("posterior_predictive", []).append(predicted.drop_vars("draw"))
        if likelihood:
            parts.setdefault("log_likelihood", []).append(pointwise_log_likelihood(projection))
    return {name: _by_chain(own, values) for name, own in parts.items()}


def _by_chain(parts: list[xr.Dataset], posterior: xr.Dataset) -> xr.Dataset:
    shape, variables = (posterior.sizes["chain"], posterior.sizes["draw"]), {}
    for name, first in parts[0].items():
        whole = np.concatenate([part[name].to_numpy() for part in parts])
        variables[name] = ("chain", *first.dims), whole.reshape(*shape, *first.shape[1:])
    return xr.Dataset(variables, parts[0].coords).assign_coords(_positions(posterior))


def _positions(posterior: xr.Dataset) -> dict[str, Any]:
    return {name: posterior[name].to_numpy() for name in ("chain", "draw")}


def _observed(spec: ProblemSpec, predicted: xr.Dataset) -> xr.Dataset:
    """Shaped as one predictive draw, with NaN where there is no value."""
    observed = xr.full_like(predicted.isel(chain=0, draw=0, drop=True), np.nan)
    for series in spec.series:
        times = predicted.get_index("time").get_indexer(spec.table.timeline.index[series.last])
        places = (times, series.replicates) if spec.table.has_replicates else times
        for column, values in zip(series.columns, series.values.T, strict=True):
            observed[column].data[places] = values
    return observed


def _sampler_statistics(draws: Draws, stats: xr.Dataset, warnings: Sequence[str]) -> xr.Dataset:
    """Those that the sampler kept, and the log-posterior if it kept none."""
    posterior, process = draws.posterior, draws.spec.process
    stats = stats.assign({name: stats[name].astype(int) for name in _COUNTS if name in stats})
    if "lp" not in stats and not process.is_random and WHOLE_ROWS not in warnings:
        arrays = {label: draws.values[label].to_numpy() for label in posterior.prior.slices}
        natural = np.hstack([x.reshape(len(draws), -1) for x in arrays.values()])
        with suppress(CompartmentsError):  # a draw was rounded onto its prior's bound
            density = posterior.log_density(posterior.prior.unconstrained(natural))
            stats["lp"] = ("chain", "draw"), density.reshape(draws.values.sizes["chain"], -1)
    return stats.assign_coords(_positions(draws.values))


def _from_priors(draws: Draws) -> tuple[Groups, list[str]]:
    """The groups of the prior, and notes on them."""
    spec, posterior = draws.spec, draws.posterior
    if flat := [x.label for x in posterior.prior.unknowns if isinstance(x.prior, Flat)]:
        return {}, [
            f"prior and prior_predictive are left out: the flat prior of {listing(flat)} cannot "
            "be drawn from."
        ]
    groups = {}
    try:
        with np.errstate(all="ignore"), silenced():  # the draws that fail are counted below
            if spec.process.is_random:
                posterior = Posterior(spec.without_noise())
            points = posterior.draw_prior(np.random.default_rng(draws.seed), _PRIOR_DRAWS)
            groups["prior"] = Quantities(posterior.spec, posterior.scope).at(points[None])
            if spec.process.is_random:
                return groups, ["prior_predictive is left out: it would lack the process noise."]
            predicted = predicted_at(
                posterior, points, draws.seed, replicates=spec.table.has_replicates
            )
    except CompartmentsError as error:
        lacking = "prior_predictive is" if groups else "prior and prior_predictive are"
        return groups, [f"{lacking} left out: {error}"]
    groups["prior_predictive"] = predicted.expand_dims(chain=[0])
    lost = _PRIOR_DRAWS - predicted.sizes["draw"]
    note = f"prior_predictive lacks {lost} of the prior's draws, at which the model cannot run."
    return groups, [note] if lost else []


def _with_whole_counts(spec: ProblemSpec, groups: Groups) -> Groups:
    """ArviZ tells counts by their type, and would smooth floats. A column with gaps stays float."""
    for column in (x for series in spec.series if series.family.counts for x in series.columns):
        arrays = {name: groups[name][column] for name in _OF_DATA if name in groups}
        if all(((x % 1 == 0) & (abs(x) < 2**53)).all() for x in arrays.values()):
            for name, array in arrays.items():
                groups[name][column] = array.astype(np.int64)
    return groups


def _assembled(groups: Groups, notes: str) -> Any:
    made_by = {"inference_library": "compartments"}
    made_by["inference_library_version"] = version("compartments")
    for name, group in groups.items():
        # A slash would be read as a path within the tree.
        names = {x: str(x).replace("/", " per ") for x in group.variables if "/" in str(x)}
        labels = {x: np.arange(size) for x, size in group.sizes.items() if x not in group.coords}
        groups[name] = group.assign_coords(labels).rename(names).assign_attrs(made_by)
    if find_spec("arviz") and version("arviz").startswith("0."):
        return import_module("arviz").InferenceData(attrs={"notes": notes}, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"notes": notes}), **groups})
