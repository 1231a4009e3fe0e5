"""The state-space SI(Q/F)RD model of Deo and Grover, Results in Physics 24:104182 (2021)."""

from compartments.studies.siqfrd.calibration import (
    calibrate,
    delayed_fatality_ratio,
    detected_fraction,
    infections_from_deaths,
    loess,
    recoveries_from_infections,
    recoveries_from_reported,
    share_out_excess,
)
from compartments.studies.siqfrd.problem import (
    final_size,
    group_reproduction_numbers,
    siqfrd_problem,
    transmission_priors,
    with_more_testing,
)

__all__ = [
    "calibrate",
    "delayed_fatality_ratio",
    "detected_fraction",
    "final_size",
    "group_reproduction_numbers",
    "infections_from_deaths",
    "loess",
    "recoveries_from_infections",
    "recoveries_from_reported",
    "share_out_excess",
    "siqfrd_problem",
    "transmission_priors",
    "with_more_testing",
]
