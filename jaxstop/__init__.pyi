# The public names. `lazy_loader` reads these imports at run time, as type checkers do.

from . import plots, problems, theory
from . import typing as typing
from .analysis.analyze import analyze
from .analysis.resampled import Resampled
from .analysis.summary import summary
from .console.messages import JaxstopWarning
from .inference.statuses import STATUSES
from .models.approximation import KieferWolfowitz, RobbinsMonro
from .models.autoregression import AR1
from .models.brownian import BrownianMotion
from .models.external import External
from .models.iid import IID
from .models.markov import Markov
from .models.queue import MM1
from .results.estimate import Estimate
from .results.summaries import SummaryTable
from .results.tables import CoverageTable, RiskTable, VarianceTable
from .rules.auto import Auto
from .rules.base import Rule
from .rules.bounded_kurtosis import BoundedKurtosis
from .rules.chow_robbins import ChowRobbins
from .rules.fixed_sample import FixedSample
from .rules.glynn_whitt import GlynnWhitt
from .rules.guaranteed import Guaranteed
from .rules.inverse_sampling import InverseSampling
from .rules.kim_nelson import KimNelson
from .rules.law_carson import LawCarson
from .rules.look_ahead import LookAhead
from .rules.protocol import Decision
from .rules.risk_efficient import RiskEfficient
from .rules.sectioning import Sectioning
from .rules.three_stage import ThreeStage
from .rules.two_stage import TwoStage
from .rules.wilson import Wilson
from .stopping.monitor import Monitor
from .stopping.replicate import replicate
from .stopping.run import run
from .stopping.select import select
from .studies.calibrate import calibrate
from .studies.coverage import coverage
from .studies.load import load
from .studies.risk import risk
from .studies.simulate import simulate
from .studies.variance_study import variance_study
from .targets.base import Target
from .targets.best import Best
from .targets.controlled import Controlled
from .targets.expected_shortfall import ExpectedShortfall
from .targets.function_of_means import FunctionOfMeans
from .targets.interquantile_range import InterquantileRange
from .targets.mean import Mean
from .targets.quantile import Quantile
from .targets.standard_deviation import StandardDeviation
from .targets.tail_index import TailIndex
from .variance.base import Variance
from .variance.batch_means import BatchMeans
from .variance.heidelberger_welch import HeidelbergerWelch
from .variance.increments import Increments
from .variance.initial_sequence import InitialSequence
from .variance.jackknife_variance import JackknifeVariance
from .variance.known_variance import KnownVariance
from .variance.overlapping_batch_means import OverlappingBatchMeans
from .variance.regenerative import Regenerative
from .variance.sample_variance import SampleVariance
from .variance.spectral import Spectral
from .variance.stable_scale import StableScale
from .variance.standardized_series import StandardizedSeries
from .version import __version__ as __version__

__all__ = [
    "AR1",
    "IID",
    "MM1",
    "STATUSES",
    "Auto",
    "BatchMeans",
    "Best",
    "BoundedKurtosis",
    "BrownianMotion",
    "ChowRobbins",
    "Controlled",
    "CoverageTable",
    "Decision",
    "Estimate",
    "ExpectedShortfall",
    "External",
    "FixedSample",
    "FunctionOfMeans",
    "GlynnWhitt",
    "Guaranteed",
    "HeidelbergerWelch",
    "Increments",
    "InitialSequence",
    "InterquantileRange",
    "InverseSampling",
    "JackknifeVariance",
    "JaxstopWarning",
    "KieferWolfowitz",
    "KimNelson",
    "KnownVariance",
    "LawCarson",
    "LookAhead",
    "Markov",
    "Mean",
    "Monitor",
    "OverlappingBatchMeans",
    "Quantile",
    "Regenerative",
    "Resampled",
    "RiskEfficient",
    "RiskTable",
    "RobbinsMonro",
    "Rule",
    "SampleVariance",
    "Sectioning",
    "Spectral",
    "StableScale",
    "StandardDeviation",
    "StandardizedSeries",
    "SummaryTable",
    "TailIndex",
    "Target",
    "ThreeStage",
    "TwoStage",
    "Variance",
    "VarianceTable",
    "Wilson",
    "analyze",
    "calibrate",
    "coverage",
    "load",
    "plots",
    "problems",
    "replicate",
    "risk",
    "run",
    "select",
    "simulate",
    "summary",
    "theory",
    "variance_study",
]
