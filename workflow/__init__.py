"""Composite and small area estimation with hierarchical normal models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .comparison import compare, rank_models
from .draws import Benchmark, Draws
from .estimators.ensembles import composite
from .examples import example
from .files.reader import read_table
from .fitting import build, fit
from .models.effects import Effect, Fixed
from .models.errors import DataNote, InputError
from .models.factors import Unknown
from .models.factory import HierarchicalNormal
from .models.keys import add_domains
from .models.matrices import MatrixGroup
from .models.neighbours import BYM2, ICAR, SAR, Neighbours, area_structure
from .models.priors import FixedTau, HalfCauchy, HalfNormal, HalfT, InverseWishart, PowerPrior
from .models.proximity import AR1, Kernel, RandomWalk, Smooth
from .models.sources import SamplingCovariance, Source
from .models.structures import Crossed, Diagonal, Independent, Matrix, Nested, Similarity, Slopes, SumToZero, pick
from .models.targets import Aggregate, Change, Combination, Measured
from .result import Fit, load
from .studies.calibration import calibrate
from .studies.many import fit_by
from .studies.simulation_study import study

if TYPE_CHECKING:
    from . import plots
    from .estimators.samplers.step import GibbsStep

__all__ = [
    "AR1", "BYM2", "ICAR", "SAR", "Aggregate", "Benchmark", "Change", "Combination", "Crossed", "DataNote",
    "Diagonal", "Draws", "Effect", "Fit", "Fixed", "FixedTau", "GibbsStep", "HalfCauchy", "HalfNormal", "HalfT",
    "HierarchicalNormal", "Independent", "InputError", "InverseWishart", "Kernel", "Matrix", "MatrixGroup",
    "Measured", "Neighbours", "Nested", "PowerPrior", "RandomWalk", "SamplingCovariance", "Similarity", "Slopes",
    "Smooth", "Source", "SumToZero", "Unknown", "add_domains", "area_structure", "build", "calibrate", "compare",
    "composite", "example", "fit", "fit_by", "load", "pick", "plots", "rank_models", "read_table", "study",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """PyMC and Matplotlib take seconds to import, so the names that need them load on first use."""
    if name == "GibbsStep":
        return import_module(".estimators.samplers.step", __name__).GibbsStep
    if name == "plots":
        return import_module(".plots", __name__)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
