"""A kernel of unknown range has jitter on its diagonal, which a large variance can turn into an effect."""

import numpy as np

from ...models.factory.system import System
from ...models.structures.factors import JITTER_VARIANCE, KERNELS, Stationary
from ..solvers.parameters import Parameters

JITTER = "The sd of effect '{}' is so large that its kernel's numerical jitter acts as an effect for each domain."
JITTER_ADVICE = "The domains vary more than a smooth surface can. Add an Effect with an Independent structure."
_NOTICEABLE = 0.01  # of a typical sampling variance


def jitter_matters(system: System, parameters: Parameters) -> list[str]:
    """The effects whose jitter the data would notice, at one value of the parameters."""
    sampling = system.covariance.diagonal()
    typical = np.median(sampling[sampling > 0]) if sampling.any() else np.var(system.residual)
    found = []
    for group, root in zip(system.groups, parameters.roots, strict=True):
        kernels = any(isinstance(f, Stationary) and f.kind in KERNELS for term in group.terms for f in term.factors)
        if kernels and JITTER_VARIANCE * (root**2).sum() > _NOTICEABLE * typical:
            found.append(group.name)
    return found
