"""Directions among an effect's components, along which a variance may run to zero or without bound."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...common.arrays import Array, Sparse
from ...structures.factors import Values
from ..system import Group

_MOST_COMBINATIONS = 16  # a model of matrices may have another in every row; the commonest are kept
_DIGITS = 9


def random_effects(group: Group, values: Values, count: int, rng: np.random.Generator) -> Array:
    """Draws of one component over the domains. A few span as much of the effect as a count of directions needs."""
    return np.sum([t.sample(rng.standard_normal((*t.noise_shape(), count)), values) for t in group.terms], axis=0)


def standard(vectors: Array) -> Array:
    """The rows that are not zero, each scaled so that its first entry of any size is 1."""
    vectors = vectors[vectors.any(axis=1)]
    sizeable = np.abs(vectors) > 10.0**-_DIGITS * np.abs(vectors).max(axis=1, keepdims=True)
    first = vectors[np.arange(len(vectors)), sizeable.argmax(axis=1)]
    return vectors * sizeable / first[:, None]


def distinct(vectors: Array) -> Array:
    """One row for each direction among the rows, the commonest first."""
    vectors = standard(vectors)
    _, first, counts = np.unique(vectors.round(_DIGITS) + 0.0, axis=0, return_index=True, return_counts=True)
    return vectors[first[np.lexsort((first, -counts))]]


def measured_combinations(parts: Sequence[Sparse]) -> Array:
    """The combinations of components that the rows measure, such as (1, 1) for severity plus bias."""
    if len(parts) == 1:
        return np.ones((int(parts[0].count_nonzero() > 0), 1))
    probe = np.random.default_rng(0).uniform(1, 2, parts[0].shape[1])
    return distinct(np.column_stack([part @ probe for part in parts]))[:_MOST_COMBINATIONS]


def along(parts: Sequence[Any], direction: Array) -> Any:
    return sum(weight * part for weight, part in zip(direction, parts, strict=True))


def describe(chosen: Iterable[tuple[Group, Array]]) -> str:
    """Such as "effect 'ward' (severity + bias)"."""
    words = []
    for group, direction in chosen:
        terms = [
            f"{'−' if weight < 0 else '+'} {'' if np.isclose(abs(weight), 1) else f'{abs(weight):.3g} × '}{name}"
            for weight, name in zip(direction, group.components, strict=True)
            if weight
        ]
        words.append(f"effect '{group.name}' ({' '.join(terms).removeprefix('+ ')})")
    return " and ".join(words)
