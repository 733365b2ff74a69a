"""Composite and small area estimation with hierarchical normal models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .estimators.from_draws.ensembles import composite
from .fitting.compare_models import rank_models
from .fitting.compare_samplers import compare
from .fitting.fitted import Fit, load
from .fitting.recipe import build
from .fitting.sampling import fit
from .models.common.errors import DataNote, InputError
from .models.common.keys import add_domains
from .models.factory.counts import Binomial, Poisson
from .models.factory.effects import Effect, Fixed
from .models.factory.from_matrices import MatrixGroup
from .models.factory.hierarchical_normal import HierarchicalNormal
from .models.factory.priors import BoundaryAvoiding, FixedTau, HalfCauchy, HalfNormal, HalfT, InverseWishart, PowerPrior
from .models.factory.records.source import Indicator, Records
from .models.factory.sources import SamplingCovariance, Source
from .models.factory.targets import Aggregate, Change, Combination, Measured
from .models.structures.base import SumToZero, pick
from .models.structures.categories import Crossed, Diagonal, Independent, Matrix, Nested, Similarity
from .models.structures.factors import Unknown
from .models.structures.kernels import Kernel, Slopes, Smooth
from .models.structures.maps import BYM2, ICAR, SAR, area_structure
from .models.structures.neighbours import Neighbours
from .models.structures.time import AR1, RandomWalk
from .results.draws import Benchmark, Draws
from .studies.calibration import calibrate
from .studies.many import fit_by
from .studies.simulation_study import study
from .surveys.direct import direct
from .tables.examples import example
from .tables.reader import read_table

if TYPE_CHECKING:
    from . import plots
    from .estimators.samplers.gibbs.step import GibbsStep

__all__ = [
    "AR1", "BYM2", "ICAR", "SAR", "Aggregate", "Benchmark", "Binomial", "BoundaryAvoiding", "Change", "Combination",
    "Crossed", "DataNote", "Diagonal", "Draws", "Effect", "Fit", "Fixed", "FixedTau", "GibbsStep", "HalfCauchy",
    "HalfNormal", "HalfT", "HierarchicalNormal", "Independent", "Indicator", "InputError", "InverseWishart", "Kernel",
    "Matrix", "MatrixGroup", "Measured", "Neighbours", "Nested", "Poisson", "PowerPrior", "RandomWalk", "Records",
    "SamplingCovariance", "Similarity", "Slopes", "Smooth", "Source", "SumToZero", "Unknown", "add_domains",
    "area_structure", "build", "calibrate", "compare", "composite", "direct", "example", "fit", "fit_by", "load",
    "pick", "plots", "rank_models", "read_table", "study",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """PyMC and Matplotlib take seconds to import, so the names that need them load on first use."""
    if name == "GibbsStep":
        return import_module(".estimators.samplers.gibbs.step", __name__).GibbsStep
    if name == "plots":
        return import_module(".plots", __name__)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
