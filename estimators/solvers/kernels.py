"""Compiled loops for a sparse L D L' factorisation without pivoting, `WIDTH` matrices at a time.

Column j of the factor has rows `row[ptr[j]:ptr[j + 1]]`, diagonal first, and its numbers begin at
`work[start[j]]`. The last row is a right-hand side r, so that its pivot comes out as -r' K^-1 r.
"""

import numpy as np
from numba import njit

from ...models.common.arrays import Array
from .lanes import WIDTH, load, splat, sqrt, store

compiled = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(inline="always", error_model="numpy")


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
def _eliminate(ptr: Array, row: Array, start: Array, work: Array, j: int) -> None:
    """Subtract column j's outer product from the later columns, and divide it by its pivot."""
    p, count, base = ptr[j], ptr[j + 1] - ptr[j], start[j]
    inverse = splat(1.0) / load(work, base)
    for a in range(1, count):
        k = row[p + a]
        ratio, q, shift = load(work, base + a) * inverse, ptr[k], start[k] - ptr[k]
        gaps = ptr[k + 1] - q > count - a
        for b in range(a, count):
            while gaps and row[np.uintp(q)] != row[np.uintp(p + b)]:
                q += 1
            store(work, shift + q, load(work, shift + q) - ratio * load(work, base + b))
            q += 1
        store(work, base + a, ratio)


@inlined
def _eliminate_four(ptr: Array, row: Array, start: Array, work: Array, j: int) -> None:
    """The same for four columns with one pattern, in a quarter of the passes over the later columns."""
    p, count = ptr[j], ptr[j + 1] - ptr[j]
    for c in range(3):
        base = start[j + c] - c
        for a in range(c + 1, 4):
            ratio, shift = load(work, base + a) / load(work, base + c), start[j + a] - a
            for b in range(a, count):
                store(work, shift + b, load(work, shift + b) - ratio * load(work, base + b))
            store(work, base + a, ratio)
    c0, c1, c2, c3, one = start[j], start[j + 1] - 1, start[j + 2] - 2, start[j + 3] - 3, splat(1.0)
    d0, d1 = one / load(work, c0), one / load(work, c1 + 1)
    d2, d3 = one / load(work, c2 + 2), one / load(work, c3 + 3)
    for a in range(4, count):
        k = row[p + a]
        r0, r1 = load(work, c0 + a) * d0, load(work, c1 + a) * d1
        r2, r3 = load(work, c2 + a) * d2, load(work, c3 + a) * d3
        q, shift = ptr[k], start[k] - ptr[k]
        gaps = ptr[k + 1] - q > count - a
        for b in range(a, count):
            while gaps and row[np.uintp(q)] != row[np.uintp(p + b)]:
                q += 1
            value = load(work, shift + q) - r0 * load(work, c0 + b) - r1 * load(work, c1 + b)
            store(work, shift + q, value - r2 * load(work, c2 + b) - r3 * load(work, c3 + b))
            q += 1
        store(work, c0 + a, r0)
        store(work, c1 + a, r1)
        store(work, c2 + a, r2)
        store(work, c3 + a, r3)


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
    work: Array,
    counted: int,
    results: Array,
) -> None:
    """For each chunk, assemble sum(value * coefficients[which]) and factorise it.

    A stage assembles one range of columns and eliminates another, so that a block is still in
    cache when it is used. `results[chunk]` gets half the log determinant of the first `counted`
    pivots (NaN if one has the wrong sign) and the last pivot.
    """
    last = len(signs) - 1
    for chunk in range(len(coefficients)):
        terms, result = coefficients[chunk], results[chunk]
        store(result, 0, splat(0.0))
        product = splat(1.0)
        for stage in range(len(stages)):
            for j in range(stages[stage, 0], stages[stage, 1]):
                for p in range(start[j], start[j] + ptr[j + 1] - ptr[j]):
                    store(work, p, splat(0.0))
                base = start[j]
                for e in range(np.uintp(first[j]), np.uintp(first[j + 1])):
                    p = base + slot[e]
                    store(work, p, load(work, p) + splat(value[e]) * load(terms, which[e]))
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
                product = product * sqrt(splat(signs[j]) * load(work, start[j]))
                if j % 8 == 7 or j == counted - 1:  # logarithms are dear, and eight factors cannot overflow
                    store(result, 1, product)
                    for lane in range(WIDTH):
                        result[0, lane] += np.log(result[1, lane])
                    product = splat(1.0)
        store(result, 1, load(work, start[last]))


@compiled
def substitute(ptr: Array, row: Array, work: Array, x: Array) -> None:
    """Overwrite x with K^-1 x. Its last row is scratch space."""
    last = len(ptr) - 2
    for j in range(last):
        known = load(x, j)
        for p in range(ptr[j] + 1, ptr[j + 1]):
            store(x, row[p], load(x, row[p]) - load(work, p) * known)
    store(x, last, splat(0.0))
    for j in range(last - 1, -1, -1):
        total = load(x, j) / load(work, ptr[j])
        for p in range(ptr[j] + 1, ptr[j + 1]):
            total = total - load(work, p) * load(x, row[p])
        store(x, j, total)


@compiled
def invert(ptr: Array, row: Array, work: Array, column: Array) -> None:
    """Overwrite the factor with the entries of K^-1 on its pattern (Takahashi's recursion)."""
    last = len(ptr) - 2
    store(work, ptr[last], splat(0.0))
    for j in range(last - 1, -1, -1):
        p, count = ptr[j], ptr[j + 1] - ptr[j]
        for a in range(1, count):
            store(column, a, load(work, p + a))
            store(work, p + a, splat(0.0))
        diagonal = splat(1.0) / load(work, p)
        for a in range(1, count):
            q, own = ptr[row[p + a]], load(column, a)
            total = load(work, p + a) - load(work, q) * own
            for b in range(a + 1, count):
                while row[q] != row[p + b]:
                    q += 1
                total = total - load(work, q) * load(column, b)
                store(work, p + b, load(work, p + b) - load(work, q) * own)
            store(work, p + a, total)
            diagonal = diagonal - own * total
        store(work, p, diagonal)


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
