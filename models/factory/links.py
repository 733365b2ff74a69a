"""Which components have a link, and so which sources and targets are on the data's scale.

A component that some source measures together with an earlier one, as a bias is, is an adjustment. It stays on the
link's scale. Any other has the link of the counts that measure it, or else the model's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..common.errors import InputError, choose, listing
from .sources import Measurements
from .transforms import Transform


class Links:
    def __init__(
        self, components: Sequence[str], measured: Sequence[Measurements], link: Transform, per: float | None
    ) -> None:
        each = [[name for name in components if source.measures.get(name)] for source in measured]
        adjustments = {name for names in each for name in names[1:]}
        self._links = {name: link for name in components if link and name not in adjustments}
        for source, (first, *_) in zip(measured, each, strict=True):
            if source.counted and source.likelihood:
                own = source.likelihood.link
                if first in adjustments or self._links.setdefault(first, own).kind != own.kind:
                    raise InputError(
                        f"The counts '{source.name}' need a {own.kind} link on '{first}', which is an adjustment to "
                        "another component or has another link. List the rate first among the components."
                    )
        if per is not None:
            if not (self._links and 0 < per < float("inf")) or link.whole != 1:
                raise InputError("per is a positive number such as 1000, for counts or a link, and without percent.")
            self._links = {name: replace(own, whole=float(per)) for name, own in self._links.items()}

    def __bool__(self) -> bool:
        return bool(self._links)

    def of(self, measures: Mapping[str, float], name: str) -> Transform | None:
        """The link of a source or a target."""
        rates = {part: weight for part, weight in measures.items() if weight and part in self._links}
        if rates and list(rates.values()) != [1]:
            raise InputError(
                f"'{name}' has no meaning under a link: it must take just one of {listing(self._links)}, with a "
                "coefficient of 1."
            )
        return self._links[next(iter(rates))] if rates else None


def named_scales(transform: str | None, link: str | None, percent: bool) -> tuple[Transform, Transform]:
    """The model's transform and its link."""
    if link is None:
        return Transform.named(transform, percent), Transform()
    choose(link, ["log", "logit"], "link")
    if transform not in (None, "none"):
        raise InputError("Give a transform or a link, not both. A link takes zeros, and does not bias totals.")
    return Transform(), Transform.named(link, percent)
