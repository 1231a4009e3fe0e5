"""Draw a compartmental model once; get its equations, R0 and fast fits."""

from importlib import import_module
from pkgutil import extend_path
from typing import Any

# Lets an editable install find compartments.models and compartments.estimators.
__path__ = extend_path(__path__, __name__)

_HOMES = {
    "support.errors": ["CompartmentsError", "CompartmentsWarning"],
    "language.continuous": [
        "Beta",
        "Flat",
        "Gamma",
        "HalfNormal",
        "LogNormal",
        "Normal",
        "Uniform",
    ],
    "language.counts": ["Binomial", "Multinomial", "NegativeBinomial", "Poisson"],
    "language.varying": ["EachStep", "Periodic", "Piecewise"],
    "language.interventions": ["Cap", "Scale", "Transfer"],
    "language.noise": ["DirichletNoise"],
    "language.smooth": ["RandomWalk", "Spline", "Weekday"],
    "inference.observations": ["Observe", "ObserveTransitions"],
    "inference.problem": ["Problem"],
    "inference.estimator": ["Estimator", "Need"],
    "inference.forecast": ["Forecast"],
    "inference.batch": ["fit_all", "sweep"],
    "inference.backtest": ["backtest"],
    "inference.comparison": ["compare_fits"],
    "inference.recovery": ["recover"],
    "inference.fit": ["Fit", "load_fit"],
    "diagram.flow": ["Flow"],
    "data.read": ["read_counts"],
    "data.sources": ["public_file"],
    "model": ["Model", "load_model"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    # sympy, pandas and numba take seconds to import, so each waits until it is needed.
    if name not in _HOME_OF:
        raise AttributeError(f"module 'compartments' has no attribute {name!r}")
    return getattr(import_module(f"compartments.{_HOME_OF[name]}"), name)
