# The public interface, which type checkers and editors read, and __init__.py loads lazily.

from .data.read import read_counts
from .data.sources import public_file
from .diagram.flow import Flow
from .inference.backtest import backtest
from .inference.batch import fit_all, sweep
from .inference.comparison import compare_fits
from .inference.estimator import Estimator, Need
from .inference.fit import Fit, load_fit
from .inference.forecast import Forecast
from .inference.observations import Observe, ObserveTransitions
from .inference.problem import Problem
from .inference.recovery import recover
from .language.continuous import Beta, Flat, Gamma, HalfNormal, LogNormal, Normal, Uniform
from .language.counts import Binomial, Multinomial, NegativeBinomial, Poisson
from .language.interventions import Cap, Scale, Transfer
from .language.noise import DirichletNoise
from .language.smooth import RandomWalk, Spline, Weekday
from .language.varying import EachStep, Periodic, Piecewise
from .model import Model, load_model
from .support.errors import CompartmentsError, CompartmentsWarning

__all__ = [
    "Beta",
    "Binomial",
    "Cap",
    "CompartmentsError",
    "CompartmentsWarning",
    "DirichletNoise",
    "EachStep",
    "Estimator",
    "Fit",
    "Flat",
    "Flow",
    "Forecast",
    "Gamma",
    "HalfNormal",
    "LogNormal",
    "Model",
    "Multinomial",
    "Need",
    "NegativeBinomial",
    "Normal",
    "Observe",
    "ObserveTransitions",
    "Periodic",
    "Piecewise",
    "Poisson",
    "Problem",
    "RandomWalk",
    "Scale",
    "Spline",
    "Transfer",
    "Uniform",
    "Weekday",
    "backtest",
    "compare_fits",
    "fit_all",
    "load_fit",
    "load_model",
    "public_file",
    "read_counts",
    "recover",
    "sweep",
]
