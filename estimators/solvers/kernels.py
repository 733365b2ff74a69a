"""Compiled loops for a sparse L D L' factorisation without pivoting, one matrix in each lane.

Column j of the factor has rows `row[ptr[j]:ptr[j + 1]]`, diagonal first, and its numbers begin at
`work[start[j]]`. The last row is a right-hand side r, so that its pivot comes out as -r' K^-1 r.
"""

from typing import Any

import numpy as np

from ...models.common.arrays import Array
from .lanes import WIDTH, Width, compiled, inlined, lanes, splat, sqrt


@compiled
def trace_pattern(first: Array, column: Array, parent: Array, seen: Array, cursor: Array, row: Array) -> None:
    """Visit the factor's entries by walking the elimination tree (Liu, 1986).

    The matrix's lower triangle comes by rows. Each entry advances its column's `cursor`, and is
    written to `row` unless that is empty: one call counts the entries and a second lists them.
    """
    for i in range(len(parent)):
        parent[i] = -1
        seen[i] = i
        if len(row):
            row[cursor[i]] = i
        cursor[i] += 1
        for p in range(first[i], first[i + 1]):
            j = column[p]
            while seen[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                seen[j] = i
                if len(row):
                    row[cursor[j]] = i
                cursor[j] += 1
                j = parent[j]


@inlined
def _eliminate(ptr: Array, row: Array, start: Array, work: Any, j: int) -> None:
    """Subtract column j's outer product from the later columns, and divide it by its pivot."""
    p, count, base = ptr[j], ptr[j + 1] - ptr[j], start[j]
    inverse = 1.0 / work[base]
    for a in range(1, count):
        k = row[p + a]
        ratio, q, shift = (work[base + a] * inverse, ptr[k], start[k] - ptr[k])
        gaps = ptr[k + 1] - q > count - a
        for b in range(a, count):
            while gaps and row[np.uintp(q)] != row[np.uintp(p + b)]:
                q += 1
            work[shift + q] = work[shift + q] - ratio * work[base + b]
            q += 1
        work[base + a] = ratio


@inlined
def _eliminate_four(ptr: Array, row: Array, start: Array, work: Any, j: int) -> None:
    """The same for four columns with one pattern, in a quarter of the passes over the later columns."""
    p, count = ptr[j], ptr[j + 1] - ptr[j]
    for c in range(3):
        base = start[j + c] - c
        for a in range(c + 1, 4):
            ratio, shift = (work[base + a] / work[base + c], start[j + a] - a)
            for b in range(a, count):
                work[shift + b] = work[shift + b] - ratio * work[base + b]
            work[base + a] = ratio
    c0, c1, c2, c3 = (start[j], start[j + 1] - 1, start[j + 2] - 2, start[j + 3] - 3)
    d0, d1 = (1.0 / work[c0], 1.0 / work[c1 + 1])
    d2, d3 = (1.0 / work[c2 + 2], 1.0 / work[c3 + 3])
    for a in range(4, count):
        k = row[p + a]
        r0, r1 = (work[c0 + a] * d0, work[c1 + a] * d1)
        r2, r3 = (work[c2 + a] * d2, work[c3 + a] * d3)
        q, shift = ptr[k], start[k] - ptr[k]
        gaps = ptr[k + 1] - q > count - a
        for b in range(a, count):
            while gaps and row[np.uintp(q)] != row[np.uintp(p + b)]:
                q += 1
            value = work[shift + q] - r0 * work[c0 + b] - r1 * work[c1 + b]
            work[shift + q] = value - r2 * work[c2 + b] - r3 * work[c3 + b]
            q += 1
        work[c0 + a] = r0
        work[c1 + a] = r1
        work[c2 + a] = r2
        work[c3 + a] = r3


@compiled
def factorise(
    ptr: Array,
    row: Array,
    start: Array,
    signs: Array,
    stages: Array,
    first: Array,
    slot: Array,
    which: Array,
    value: Array,
    coefficients: Array,
    factor: Array,
    counted: int,
    results: Array,
    width: Width,
) -> None:
    """For each chunk, assemble sum(value * coefficients[which]) and factorise it.

    A stage assembles one range of columns and eliminates another, so that a block is still in
    cache when it is used. `results[chunk]` gets half the log determinant of the first `counted`
    pivots (NaN if one has the wrong sign) and the last pivot.
    """
    last, work = len(signs) - 1, lanes(factor, width)
    for chunk in range(len(coefficients)):
        terms, result = lanes(coefficients[chunk], width), lanes(results[chunk], width)
        result[0] = 0.0
        product = splat(1.0, width)
        for stage in range(len(stages)):
            for j in range(stages[stage, 0], stages[stage, 1]):
                for p in range(start[j], start[j] + ptr[j + 1] - ptr[j]):
                    work[p] = 0.0
                base = start[j]
                for e in range(np.uintp(first[j]), np.uintp(first[j + 1])):
                    p = base + slot[e]
                    work[p] = work[p] + value[e] * terms[which[e]]
            j, end = stages[stage, 2], stages[stage, 3]
            while j < end:
                count = ptr[j + 1] - ptr[j]
                if j + 4 <= end and count > 5 and row[ptr[j] + 3] == j + 3 and ptr[j + 4] - ptr[j + 3] == count - 3:
                    _eliminate_four(ptr, row, start, work, j)
                    j += 4
                else:
                    _eliminate(ptr, row, start, work, j)
                    j += 1
            for j in range(stages[stage, 2], min(end, counted)):
                product = product * sqrt(signs[j] * work[start[j]])
                if j % 8 == 7 or j == counted - 1:  # logarithms are dear, and eight factors cannot overflow
                    result[1] = product
                    for lane in range(len(width)):
                        results[chunk, 0, lane] += np.log(results[chunk, 1, lane])
                    product = splat(1.0, width)
        result[1] = work[start[last]]


@compiled
def substitute(ptr: Array, row: Array, factor: Array, right: Array, width: Width) -> None:
    """Overwrite `right` with K^-1 right. Its last row is scratch space."""
    last, work, x = len(ptr) - 2, lanes(factor, width), lanes(right, width)
    for j in range(last):
        known = x[j]
        for p in range(ptr[j] + 1, ptr[j + 1]):
            x[row[p]] = x[row[p]] - work[p] * known
    x[last] = 0.0
    for j in range(last - 1, -1, -1):
        total = x[j] / work[ptr[j]]
        for p in range(ptr[j] + 1, ptr[j + 1]):
            total = total - work[p] * x[row[p]]
        x[j] = total


@compiled
def invert(ptr: Array, row: Array, factor: Array, scratch: Array, width: Width) -> None:
    """Overwrite the factor with the entries of K^-1 on its pattern (Takahashi's recursion)."""
    last, work, column = len(ptr) - 2, lanes(factor, width), lanes(scratch, width)
    work[ptr[last]] = 0.0
    for j in range(last - 1, -1, -1):
        p, count = ptr[j], ptr[j + 1] - ptr[j]
        for a in range(1, count):
            column[a] = work[p + a]
            work[p + a] = 0.0
        diagonal = 1.0 / work[p]
        for a in range(1, count):
            q, own = (ptr[row[p + a]], column[a])
            total = work[p + a] - work[q] * own
            for b in range(a + 1, count):
                while row[q] != row[p + b]:
                    q += 1
                total = total - work[q] * column[b]
                work[p + b] = work[p + b] - work[q] * own
            work[p + a] = total
            diagonal = diagonal - own * total
        work[p] = diagonal


@compiled
def bilinear(ptr: Array, row: Array, inverse: Array, left: tuple, right: tuple, results: Array) -> None:
    """left[t] K^-1 right[t]' for each row t of two CSR matrices; NaN where it needs an entry off the pattern."""
    for t in range(len(results)):
        total = 0.0
        for a in range(left[0][t], left[0][t + 1]):
            for b in range(right[0][t], right[0][t + 1]):
                j, i = min(left[1][a], right[1][b]), max(left[1][a], right[1][b])
                low, high = ptr[j], ptr[j + 1] - 1
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if row[middle] < i else (low, middle)
                total += left[2][a] * right[2][b] * inverse[low] if row[low] == i else np.nan
            if np.isnan(total):
                break
        results[t] = total


@compiled
def take_lanes(target: Array, source: Array, chosen: Array) -> None:
    """Copy the chosen lanes, in one pass."""
    for p in range(len(target)):
        for lane in range(WIDTH):
            target[p, lane] = source[p, lane] if chosen[lane] else target[p, lane]


@compiled
def reorder(source: Array, rows: Array, first: int, target: Array, target_first: int, count: int) -> None:
    """Fill `count` columns of the target from these rows of the source."""
    for i in range(len(rows)):
        old, new = source[rows[i], first : first + count], target[i, target_first : target_first + count]
        for lane in range(count):
            new[lane] = old[lane]
