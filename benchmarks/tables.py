"""What the sections of the evidence share: their folders, and printing Markdown tables."""

from pathlib import Path

import composae as ca

ROOT = Path(__file__).resolve().parents[1]
OUT, DATA = ROOT / "out" / "evidence", ROOT.parent / "shared" / "data" / "real"
CALIBRATION_HEAD = ("Domains", "Sampler", "Prior", "Replicates", "Quantities", "p", "Failed")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def calibration_row(name, number, model, tables, scale, sampler, count, **keywords):
    prior, out = f"half-normal({scale})", OUT / f"calibration-{number}"
    found = ca.calibrate(
        model, *tables, prior=prior, sampler=sampler, replicates=count, seed=number, out=out, **keywords
    )
    found.save(out)
    row(
        name,
        tables[0]["area"].nunique() if model == "unit-level" else len(tables[0]),
        sampler,
        prior,
        count,
        len(found.tests),
        f"{found.p_value:.2f}",
        len(found.failures),
    )
