"""Mangle tables and periods at random. Only an `InputError` may come of it. `python fuzz_reader.py FIRST LAST`."""

import random
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import composae as ca
from composae.cli.inspection import inspect_tables
from composae.cli.options import ReadingFlags
from composae.models.common.periods import read_periods

NUMBERS = "0 1 9 12 2020 2021 201819 19 1e5 1e999 -999 -666666666 -555555555 0.5 1,5 1.234 ² ٣"
SIGNS = ". , - – / % ± $ ( ) [ ] * ***** < > \" ' : ; |"
WORDS = "area estimate se year lower upper moe Total Note: Source Q M W FY H Jan to u E nan inf None #REF! Suppressed"
LONG = ["9" * 400, "(" * 50, "a " * 3000, "1," * 60]
PIECES = [*f"{NUMBERS} {SIGNS} {WORDS}".split(), "Rate", "", " ", "\t", "\n", "\r", "\xa0", "\ufeff", *LONG]
HEADS = [
    "area,estimate,se",
    "area,estimate,lower,upper",
    "state,year,reported,reported_se",
    "state,Rate 2020,Rate 2021,SE",
]


def cell(rng):
    return "".join(rng.choices(PIECES, k=rng.choice([1, 1, 1, 2, 3, 6])))


def table(rng):
    head = rng.choice(HEADS).split(",")
    rows = [head] + [
        [f"a{k // 2 if 'year' in head else k}", 2020 + k % 2, *(rng.randint(1, 30) / 10 for _ in head[2:])]
        for k in range(rng.randint(0, 8))
    ]
    for _ in range(rng.randint(1, 6)):
        row, change = rng.choice(rows), rng.random()
        if change < 0.6 and row:
            row[rng.randrange(len(row))] = cell(rng)
        elif change < 0.8:
            rows.insert(rng.randint(0, len(rows)), [cell(rng) for _ in range(rng.randint(0, 5))])
        elif change < 0.9:
            column = rng.randrange(len(head))
            for own in rows[rng.randint(0, 1) :]:
                own[column : column + 1] = [cell(rng)] * rng.randint(0, 2)
        else:
            rows.insert(rng.randint(0, len(rows)), list(row))
    return "\n".join(
        rng.choice([",", ",", ";", "\t"]).join(map(str, row)) if rng.random() < 0.03 else ",".join(map(str, row))
        for row in rows
    )


def attempt(seed, folder):
    rng, path = random.Random(seed), Path(folder) / "t.csv"
    with suppress(ca.InputError):
        read_periods(list({cell(rng).strip() or "x" for _ in range(rng.randint(1, 3))}))
    path.write_text(text := table(rng), encoding="utf-8")
    with suppress(ca.InputError):
        if seed % 5 == 0:
            inspect_tables([path], None, ReadingFlags())
        keywords = rng.choice(
            [{}, {}, {"missing": cell(rng)}, {"drop_rows": "a1"}, {"where": "area!=a0"}, {"join": path}]
        )
        ca.build("welfare" if "state" in text else "fay-herriot", *[path] * rng.choice([1, 1, 1, 2]), **keywords)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    slowest, failures = (0, 0), 0
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(int(sys.argv[1]), int(sys.argv[2])):
            began = time.perf_counter()
            try:
                attempt(number, scratch)
            except Exception as error:
                failures += 1
                sys.excepthook(type(error), error.add_note(f"seed {number}") or error, error.__traceback__)
            slowest = max(slowest, (time.perf_counter() - began, number))
    print(f"{failures} failures; the slowest took {slowest[0]:.2f} s, at seed {slowest[1]}", file=sys.stderr)
