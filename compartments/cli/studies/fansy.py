"""The studies of SEIR-fansy."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from compartments.cli.options import SeedOption
from compartments.cli.studies.command import RegionsOption, study

if TYPE_CHECKING:
    from compartments.studies.results import Results
    from compartments.support.parallel import Workers

WaveOption = Annotated[
    int, typer.Option(help="1 (April 2020 to January 2021) or 2 (February to June 2021).")
]
ReplicatesOption = Annotated[int, typer.Option(help="How many data sets to simulate.")]


@study
def fansy(
    folder: Path,
    region: Annotated[str, typer.Option(help="India, Mumbai, or a state such as Delhi.")] = "India",
    wave: WaveOption = 1,
    seed: SeedOption = None,
    workers: "Workers" = None,
) -> "Results":
    """SEIR-fansy on one wave: the paper's fits beside the recommended one."""
    from compartments.studies.fansy.waves import analyse_wave

    return analyse_wave(region, wave, seed=seed, workers=workers, folder=folder / "fits")


@study
def fansy_states(
    folder: Path,
    regions: RegionsOption = None,
    wave: WaveOption = 1,
    likelihood: Annotated[
        str, typer.Option(help="poisson, binomial, multinomial or negative-binomial.")
    ] = "negative-binomial",
    seed: SeedOption = None,
    workers: "Workers" = None,
) -> "Results":
    """SEIR-fansy in every Indian state. A rerun fits only what is missing."""
    from compartments.studies.fansy.waves import every_state

    return every_state(
        wave, likelihood=likelihood, states=regions, seed=seed, workers=workers,
        folder=folder / "fits",
    )  # fmt: skip


@study
def fansy_variants(seed: SeedOption = None, workers: "Workers" = None) -> "Results":
    """SEIR-fansy's likelihoods and extensions, scored on a held-out month."""
    from compartments.studies.fansy.waves import compare_variants

    return compare_variants(seed=seed, workers=workers)


@study
def fansy_sensitivity(seed: SeedOption = None, workers: "Workers" = None) -> "Results":
    """SEIR-fansy refitted over the initial exposed, alpha_u, D_e and k."""
    from compartments.studies.fansy.waves import sensitivity

    return sensitivity(seed=seed, workers=workers)


@study
def fansy_fatality(
    regions: RegionsOption = None,
    until: Annotated[str, typer.Option(help="The last date to use.")] = "2020-08-31",
) -> "Results":
    """The modified case fatality ratio by country, as Johns Hopkins names them."""
    from compartments.studies.fansy.fatality import COUNTRIES, fatality_by_country

    return fatality_by_country(regions or COUNTRIES, until=until)


@study
def fansy_misclassification(
    replicates: ReplicatesOption = 1000,
    process: Annotated[
        bool, typer.Option(help="Draw by stochastic simulation, and not from the likelihood.")
    ] = True,
    rate: Annotated[
        list[float] | None,
        typer.Option(metavar="F", help="A rate to fit with. Repeat it; by default 0, 0.15, 0.3."),
    ] = None,
    seed: SeedOption = None,
    workers: "Workers" = None,
) -> "Results":
    """Simulate 30% false negatives, and fit SEIR-fansy with the wrong rate and the right one."""
    from compartments.studies.fansy.simulations import FITTED_RATES, misclassification

    rates = rate or FITTED_RATES
    return misclassification(
        replicates=replicates, process=process, rates=rates, seed=seed, workers=workers
    )


@study
def fansy_selection(
    replicates: ReplicatesOption = 1000,
    tests: Annotated[float, typer.Option(help="The daily supply of tests.")] = 20_000,
    seed: SeedOption = None,
    workers: "Workers" = None,
) -> "Results":
    """Simulate testing by symptoms, and fit the SEIR-fansy model that ignores it."""
    from compartments.studies.fansy.simulations import selection

    return selection(replicates=replicates, tests=tests, seed=seed, workers=workers)


@study
def fansy_tests(
    tests: Annotated[
        list[float] | None, typer.Option(metavar="NUMBER", help="A daily supply. Repeat for each.")
    ] = None,
) -> "Results":
    """The epidemic of SEIR-fansy's selection model, for several daily supplies of tests."""
    from compartments.studies.fansy.simulations import SUPPLIES, number_of_tests

    return number_of_tests(tests or SUPPLIES)
