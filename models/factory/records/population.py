"""The population's covariates, read a chunk at a time and kept by area in single precision."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...common.arrays import Array
from ...common.columns import coded_labels, get, header, numbers, origin, refuse_rows, where, with_named_index
from ...common.errors import InputError, listing, note
from ...common.keys import near_matches
from ...common.records import is_blank
from .sample import Sample

MOST_ROWS = 100_000_000
MOST_VALUES = 1_500_000_000  # rows times covariates, at four bytes each
_ONE_SIDED = "Merge it into another category in both tables, leave its rows out with --where, or drop the covariate."


@dataclass
class Units:
    """Some rows of the population. `design` is (covariates, rows), and `clusters` are numbers that labels have."""

    design: Array
    counts: Array | None
    clusters: Array | None

    def __len__(self) -> int:
        return int(self.design.shape[1])

    def __getitem__(self, rows: slice | Array) -> "Units":
        return Units(
            self.design[:, rows], *(None if own is None else own[rows] for own in (self.counts, self.clusters))
        )


class Standardiser:
    """Centres and scales the design's varying columns, so that single precision holds them well."""

    def __init__(self, design: Array) -> None:
        self.varying = np.flatnonzero((np.ptp(design, axis=0) > 0) | (design[0] != 1))
        self.centre, spread = design.mean(axis=0), design.std(axis=0)
        self.spread = np.where(spread > 0, spread, 1.0)

    def __call__(self, design: Array, rows: Array | slice = slice(None)) -> Array:
        result = np.empty((len(self.varying), len(design[rows, :0])), dtype=np.float32)
        for place, k in enumerate(self.varying):
            result[place] = ((design[:, k] - self.centre[k]) / self.spread[k]).astype(np.float32)[rows]
        return result


class Population:
    """By area, in the order of `labels`: `rows`, `sizes` in units, and the `totals` of the design's columns."""

    def __init__(self, table: pd.DataFrame, sample: Sample, area: str, cluster: str | None, count: str | None) -> None:
        table = with_named_index(table)
        self.name, self.standardise = str(origin(table)), Standardiser(sample.design.values)
        self.has_counts, self.has_clusters = count is not None, cluster is not None and cluster in table
        self._sample, self._area, self._count = sample, area, count
        self._cluster = cluster if self.has_clusters else None
        self._area_numbers: dict[str, int] = {}
        self.cluster_numbers: dict[str, int] = {}
        self._chunks: list[tuple[Units, Array]] = []  # each in order of area, with where each area starts
        self._sums: list[Array] = []
        self._blanks: Counter[str] = Counter()
        self._first_blank: dict[str, str] = {}
        self._unseen = {column: set(own) for column, own in sample.design.categories(table).items()}
        for chunk in self._read(table):
            self._add(chunk)
        self._finish(table)

    def _read(self, table: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """The chunks, without their rows that have a blank."""
        categories, amounts = self._sample.design.columns(table)
        labels = [self._area, *categories, *filter(None, [self._cluster])]
        amounts += filter(None, [self._count])
        for name in (*labels, *amounts):
            get(table, name)
        stream = origin(table).stream
        for chunk in [table] if stream is None else stream.chunks(table, labels, amounts):
            blanks = {name: rows for name in {*labels, *amounts} if (rows := is_blank(chunk, name)).any()}
            if self._count in blanks:
                refuse_rows(chunk, self._count, blanks[self._count], "a count is needed. Fill it in, or give 0.")
            for name, rows in blanks.items():
                self._blanks[name] += int(rows.sum())
                self._first_blank.setdefault(name, where(chunk, name, rows & (rows.cumsum() <= 3)))
            if len(chunk := chunk[~np.any(list(blanks.values()), axis=0)] if blanks else chunk):
                yield chunk

    def _add(self, chunk: pd.DataFrame) -> None:
        for column, known in self._sample.design.categories(chunk).items():
            codes, found = coded_labels(chunk, column)
            self._unseen[column] -= set(found)
            new = found[~found.isin(known)]
            reason = f"the sample has no category {listing(new)}.{near_matches(new, known)} {_ONE_SIDED}"
            refuse_rows(chunk, column, found.isin(new)[codes], reason)
        design, areas = self._sample.design.on(chunk), _numbered(chunk, self._area, self._area_numbers)
        counts = numbers(chunk, self._count) if self._count else None
        if self._count and counts is not None:
            refuse_rows(chunk, self._count, counts < 0, "a count cannot be negative.")
        clusters = _numbered(chunk, self._cluster, self.cluster_numbers) if self._cluster else None
        size = len(self._area_numbers)
        weighted = design.T if counts is None else design.T * counts
        self._sums.append(np.array([np.bincount(areas, own, size) for own in (None, counts, *weighted)], dtype=float))
        order = np.argsort(areas.astype(np.min_scalar_type(size)), kind="stable")
        others = (None if own is None else own[order] for own in (counts, clusters))
        starts = np.concatenate([[0], np.cumsum(self._sums[-1][0], dtype=np.int64)])
        self._chunks.append((Units(self.standardise(design, order), *others), starts))
        rows = sum(len(units) for units, _ in self._chunks)
        if rows > MOST_ROWS or rows * len(self.standardise.varying) > MOST_VALUES:
            raise InputError(
                f"{self.name} is over the limit of {MOST_ROWS:,} rows, or {MOST_VALUES:,} values of covariates. Give "
                "alike units one row with a count, or fit the regions apart."
            )

    def _finish(self, table: pd.DataFrame) -> None:
        if not self._chunks:
            raise InputError(f"{self.name} has no row with an area and all its covariates.")
        self.labels = pd.Index(list(self._area_numbers), dtype=object)
        sums = np.sum([np.pad(own, [(0, 0), (0, len(self.labels) - own.shape[1])]) for own in self._sums], axis=0)
        self.rows, self.sizes, self.totals = sums[0], sums[1], sums[2:].T
        for name, count in self._blanks.items():
            note(
                f"{self._first_blank[name]}: in all, {count:,} row(s) are blank here, and are left out of their areas."
            )
        for column, unseen in self._unseen.items():
            if unseen:
                theirs = list(self._sample.design.categories(self._sample.table))[list(self._unseen).index(column)]
                codes, found = coded_labels(self._sample.table, theirs)
                reason = (
                    f"{self.name} has no category {listing(sorted(unseen))} in '{header(table, column)}'. {_ONE_SIDED}"
                )
                refuse_rows(self._sample.table, theirs, found.isin(unseen)[codes], reason)
        if (empty := self.sizes == 0).any():
            raise InputError(f"{self.name}: the counts of {listing(self.labels[empty])} are zero. Use --drop-row.")

    def units(self, area: int) -> Units:
        parts = [units[starts[area] : starts[area + 1]] for units, starts in self._chunks if area + 1 < len(starts)]
        counts, clusters = ([getattr(own, name) for own in parts] for name in ("counts", "clusters"))
        return Units(
            np.concatenate([own.design for own in parts], axis=1),
            np.concatenate(counts) if self.has_counts else None,
            np.concatenate(clusters) if self.has_clusters else None,
        )


def _numbered(chunk: pd.DataFrame, column: str, numbers: dict[str, int]) -> Array:
    """Each row's number for its label. A new label is added to `numbers`."""
    codes, found = coded_labels(chunk, column)
    return np.array([numbers.setdefault(label, len(numbers)) for label in found], dtype=np.int32)[codes]
