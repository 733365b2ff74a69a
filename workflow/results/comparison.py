"""What is kept of each sampler's run, to set it beside the others."""

from dataclasses import dataclass

from ..estimators.from_draws.summaries import spaced
from ..estimators.samplers.base import Samples
from ..models.common.arrays import Array
from ..models.factory.model import Model

LARGEST_Z = 5.0  # chance gives less, even among a hundred thousand comparisons
_SHOWN_ESTIMATES = 2


@dataclass
class Paths:
    """The chains of each variance parameter and of a few estimates, on the model's scale, by name."""

    chains: dict[str, Array]
    thinning: int  # the sampler's steps between two draws

    @classmethod
    def of(cls, model: Model, samples: Samples) -> "Paths":
        chains = {p.variable: samples.parameters[:, :, k] for k, p in enumerate(model.system.parameters)}
        target = model.target(None)
        varying = samples.varying()[target.outputs].nonzero()[0]
        for row in varying[spaced(len(varying), _SHOWN_ESTIMATES)] if len(varying) else ():
            chains[f"{target.name} of {target.labels[row]}"] = samples.outputs[:, :, target.start + row].copy()
        return cls(chains, samples.details.get("thinning", 1))
