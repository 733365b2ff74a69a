"""Speed and memory against hand-written PyMC, side by side. `python run.py [SECTION...]`."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import baselines
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from threadpoolctl import threadpool_limits

import composae as ca
from composae.models.examples import simulate

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "simulated"
SEEDS = (1, 2, 3)


def tables():
    """The shared benchmark tables, or where they are absent simulated ones of the same size."""
    if DATA.is_dir():
        return [pd.read_csv(DATA / f"{name}.csv") for name in ("ward_200", "welfare_53x10", "poststrata_48", "eps_10")]
    print("../shared/data is absent, so these tables are the project's own simulations.")
    return [simulate.wards(200), simulate.welfare(53, 10), *simulate.census()[:2]]


def smallest_ess(draws):
    return float(array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk").min())


@dataclass
class Runs:
    rates: list = field(default_factory=list)
    divergences: int = 0
    unconverged: int = 0

    def report(self, name, baseline):
        rate, each = np.median(self.rates), ", ".join(f"{rate:,.1f}" for rate in self.rates)
        faults = f"{self.divergences} divergences, {self.unconverged} unconverged"
        print(
            f"  {name:10} {rate:9,.1f} ESS/s {rate / np.median(baseline.rates):7.2f}x   ({each}; {faults})", flush=True
        )


def baseline_runs(model, seeds=SEEDS):
    compiled, runs = baselines.compile_model(model), Runs()
    for seed in seeds:
        draws, seconds, divergences = baselines.sample(compiled, seed)
        runs.rates.append(smallest_ess(draws) / seconds)
        runs.divergences += divergences
        runs.unconverged += array_stats.rhat(draws, chain_axis=0, draw_axis=1).max() > 1.01
    return runs


def our_runs(build, sampler):
    """Each seed gets a new model, so that working out its structure is timed as well. NUTS compiles once."""
    runs, model = Runs(), build()
    for seed in SEEDS:
        fit = ca.fit(model if sampler == "nuts" else build(), sampler=sampler, seed=seed, cores=1)
        values = np.concatenate([fit.parameters, *(fit.values[name] for name in fit.model.components)], axis=2)
        runs.rates.append(smallest_ess(values) / fit.run.seconds)
        runs.divergences += fit.run.divergences
        runs.unconverged += not fit.converged
    return runs


def pairs():
    """For each table, functions that build the baseline and composae's model."""
    wards, rates, strata, eps = tables()
    structures = {"structures": "independent,heteroskedastic,similarity"}
    return {
        "ward_200": (lambda: baselines.ward(wards), lambda: ca.build("ward-severity", wards)),
        "welfare_53x10": (lambda: baselines.welfare(rates), lambda: ca.build("welfare", rates, options={"rho": 0.7})),
        "poststrata_48": (
            lambda: baselines.poststrata(strata, eps),
            lambda: ca.build("census-poststrata", strata, eps, options=structures),
        ),
    }


def samplers():
    """Smallest bulk ESS per second of warm-up and sampling; four chains on one core; median of three seeds."""
    for name, (theirs, ours) in pairs().items():
        print(name)
        baseline = baseline_runs(theirs())
        baseline.report("baseline", baseline)
        for sampler in ("collapsed", "gibbs", "nuts"):
            if sampler != "nuts":  # compilation is left out on both sides
                ca.fit(ours(), sampler=sampler, draws=10, tune=50)
            our_runs(ours, sampler).report(sampler, baseline)


def compile_one(name, side):
    """Print the seconds from a description to a compiled model."""
    from composae.estimators.samplers.nuts import compile_model

    theirs, ours = pairs()[name]
    model, began = ours(), time.perf_counter()
    compile_model(model) if side == "ours" else baselines.compile_model(theirs())
    print(time.perf_counter() - began)


def compilation():
    """Building and compiling for NUTS, each in a new process: with empty caches, then the median of three."""
    for name in pairs():
        with tempfile.TemporaryDirectory() as folder:
            script = "import run, sys; run.compile_one(*sys.argv[1:])"
            here = {"PYTHONPATH": str(Path(__file__).parent)}
            seconds = [
                [
                    float(timed("-c", script, name, side, **here, **caches(f"{folder}/{side}"))[2].split()[-2])
                    for side in ("ours", "theirs")
                ]
                for _ in range(4)
            ]
        for state, (ours, theirs) in {"cold": seconds[0], "warm": np.median(seconds[1:], axis=0)}.items():
            print(
                f"  {name}, {state}: composae {ours:.1f} s, baseline {theirs:.1f} s, ratio {ours / theirs:.2f}",
                flush=True,
            )


def caches(folder):
    return {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}


def timed(*words, python=sys.executable, **environment):
    """A process's seconds, peak memory in GB, and output."""
    # A child starts with its parent's peak, so the measuring is done by a small process between.
    probe = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", probe, python, *map(str, words)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    peak = int(done.stdout.split()[-1]) * (1 if sys.platform == "darwin" else 1024) / 1e9
    return time.perf_counter() - began, peak, done.stdout


def against_the_script(baseline, model, frames, *words):
    """From a new process to written results, on all cores: cold, then the median of three.

    A second table is the neighbours.
    """
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{k}.csv" for k in range(len(frames))]
        for frame, file in zip(frames, files, strict=True):
            frame.to_csv(file, index=False)
        words = ["fit", model, files[0], *words, *(f"--set=neighbours={file}" for file in files[1:]), "--no-report"]
        seconds = [
            [
                timed(baselines.__file__, baseline, f"{folder}/theirs", *files, **caches(folder))[0],
                timed("-m", "composae", *words, "--out", f"{folder}/ours", **caches(folder))[0],
            ]
            for _ in range(4)
        ]
    for state, (theirs, ours) in {"cold": seconds[0], "warm": np.median(seconds[1:], axis=0)}.items():
        print(
            f"  {baseline}, {state}: composae {ours:.1f} s, script {theirs:.1f} s, ratio {ours / theirs:.2f}",
            flush=True,
        )


def command():
    """The whole command on the welfare table."""
    against_the_script("welfare", "welfare", tables()[1:2], "--set=rho=0.7")


def report():
    """The SNAP command with its report and without, and the size of a page with 3,000 mapped areas."""
    with tempfile.TemporaryDirectory() as folder:
        table, real = f"{folder}/rates.csv", DATA.parent / "real"
        rates = simulate.welfare(53, 6).iloc[:, :4].assign(issuance=1e9)
        if DATA.is_dir():
            rates = pd.read_csv(real / "snap_error_rates.csv").merge(pd.read_csv(real / "snap_issuance_2024.csv"))
        rates.to_csv(table, index=False)
        words = ["-m", "composae", "fit", "welfare", table, "--set=forecast=2025", "--out", f"{folder}/out"]
        words += [
            "--threshold=6",
            "--threshold=8",
            "--threshold=10",
            "--penalty-rates=0,5%,10%,15%",
            "--exposure=issuance",
        ]
        timed(*words)
        whole, bare = np.median([[timed(*words, *more)[0] for more in ([], ["--no-report"])] for _ in range(3)], axis=0)
    print(f"  with the report {whole:.1f} s, without {bare:.1f} s, ratio {whole / bare:.2f}")
    fit = ca.fit(
        "fay-herriot", simulate.areas(3000)[0], map=with_rough_borders(simulate.boundaries(3000)), thresholds=[20]
    )
    print(f"  3,000 areas of 1,200 corners each: {len(fit.report().encode()) / 1e6:.1f} MB", flush=True)


def with_rough_borders(collection):
    rng = np.random.default_rng(0)
    for feature in collection["features"]:
        (ring,) = np.array(feature["geometry"]["coordinates"])
        along = np.linspace(0, len(ring) - 1, 1200)
        points = np.column_stack([np.interp(along, np.arange(len(ring)), own) for own in ring.T])
        feature["geometry"]["coordinates"] = [points + rng.normal(0, 10, points.shape)]
    return collection


def peer_python():
    """svy-sae has an environment of its own, made once."""
    folder = Path(os.environ.get("PEER_VENV", Path(__file__).resolve().parents[1] / "out" / "svy-sae"))
    if not (folder / "installed").exists():
        known = sorted(Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/3.12.*/bin/python"))
        subprocess.run([known[-1] if known else "python3.12", "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "--quiet", "svy-sae>=0.4,<0.5", "pyarrow"], check=True)
        (folder / "installed").touch()
    return folder / "bin/python"


def records():
    """Head count and gap over a simulated census, from its files, in a warm process."""
    script, seconds = Path(__file__).with_name("census.py"), []
    for households, side, python in [
        (2_500_000, "theirs", peer_python()),
        (2_500_000, "ours", sys.executable),
        (25_000_000, "ours", sys.executable),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            timed(script, "write", folder, households)
            _, peak, output = timed(script, side, folder, python=python)
        took, *scores = map(float, output.splitlines()[-2].split())
        seconds.append(took)
        scored = "RMSE {:.5f} and {:.5f}, coverage {:.3f} and {:.3f}".format(*scores)
        name = "composae" if side == "ours" else "svy-sae"
        print(f"  {name}, {households:,} households: {took:.1f} s, peak {peak:.2f} GB, {scored}", flush=True)
    print(
        f"  {seconds[0] / seconds[1]:.1f} times as fast; ten times the households take {seconds[2] / seconds[1]:.1f} "
        "times as long"
    )


def count_tables():
    """Each baseline's tables: the shared ones, or where they are absent simulated ones of the same size."""
    if not DATA.is_dir():
        maps = [(simulate.cases(n).eval("x = income"), simulate.areas(n)[1]) for n in (56, 3143)]
        return maps[0], [simulate.welfare(53, 6).iloc[:, :4]], [simulate.hospitals(3000)], maps[1]
    lip, links, snap = (
        pd.read_csv(DATA.parent / f"real/{name}.csv")
        for name in ("lip_cancer", "lip_neighbours_islands", "snap_error_rates")
    )
    lip = lip.rename(columns={"district": "area", "observed": "events", "expected": "exposure", "aff": "x"})
    large = [
        pd.read_csv(DATA / f"{name}.csv") for name in ("hospitals_3000", "counties_3143", "counties_3143_neighbours")
    ]
    return (lip, links), [snap], large[:1], large[1:]


def counts():
    """As `samplers`, for counts and heavy tails. The large map's baseline is one seed."""
    lip, snap, hospitals, counties = count_tables()
    ca.fit("proportions", simulate.hospitals(), draws=10)
    for name, baseline, frames, model, options in [
        ("lip cancer, BYM2", baselines.disease_map, lip, "event-rates", {"covariates": "x", "neighbours": lip[1]}),
        ("SNAP, tails", baselines.welfare_tails, snap, "welfare", {"rho": 0.7, "tails": 4}),
        ("3,000 hospitals", baselines.hospitals, hospitals, "proportions", {}),
        (
            "3,143 counties, BYM2",
            baselines.disease_map,
            counties,
            "event-rates",
            {"covariates": "x", "neighbours": counties[1]},
        ),
    ]:
        print(name)
        theirs = baseline_runs(baseline(*frames), SEEDS[:1] if frames is counties else SEEDS)
        theirs.report("baseline", theirs)
        our_runs(partial(ca.build, model, frames[0], options=options), "collapsed").report("collapsed", theirs)


def counts_command():
    """The whole command on the two small tables of `counts`."""
    lip, snap = count_tables()[:2]
    against_the_script("disease_map", "event-rates", lip, "--set=covariates=x")
    against_the_script("welfare_tails", "welfare", snap, "--set=rho=0.7", "--set=tails=4")


def counts_scale():
    """30,000 areas of counts with the report, and the time for equal draws against 3,000."""
    whole_fit("30,000 hospitals", "proportions", simulate.hospitals(30_000))
    ca.fit("proportions", simulate.hospitals(), draws=10)
    first, second = (ca.fit("proportions", simulate.hospitals(n), draws=1000).run.seconds for n in (3000, 30_000))
    print(f"  3,000 to 30,000 areas: {first:.1f} s to {second:.1f} s, ratio {second / first:.1f}", flush=True)


def whole_fit(name, model, table, *words, **extra):
    with tempfile.TemporaryDirectory() as folder:
        for file, frame in {"table": table, **extra}.items():
            frame.to_csv(f"{folder}/{file}.csv", index=False)
        words = [word.format(folder) for word in words]
        seconds, peak, output = timed(
            "-m", "composae", "fit", model, f"{folder}/table.csv", *words, "--out", f"{folder}/out"
        )
    verdict = next(line for line in output.splitlines() if "onverged" in line or "CONVERGED" in line)
    print(f"  {name}: {seconds:.0f} s, peak {peak:.2f} GB. {verdict}", flush=True)


def scale():
    """National tables with the report, and the time for equal draws at ten times the domains."""
    whole_fit("3,143 counties x 10 years x 2 sources", "welfare", simulate.welfare(3143, 10))
    whole_fit("Fay-Herriot on 85,000 areas", "fay-herriot", simulate.areas(85_000)[0], "--set", "covariates=income")
    ca.fit("ward-severity", simulate.wards())
    for model, small, large, options in [
        ("welfare", simulate.welfare(314, 10), simulate.welfare(3140, 10), {"rho": 0.7}),
        ("fay-herriot", simulate.areas(8500)[0], simulate.areas(85_000)[0], {"covariates": "income"}),
    ]:
        first, second = (ca.fit(model, table, options=options, draws=250).run.seconds for table in (small, large))
        print(
            f"  {model}, {len(small):,} to {len(large):,} domains: "
            f"{first:.1f} s to {second:.1f} s, ratio {second / first:.1f}",
            flush=True,
        )


def spatial():
    """BYM2 on 3,143 areas against pm.ICAR under nutpie."""
    areas, links = simulate.areas(3143)
    whole_fit(
        "whole command",
        "fay-herriot",
        areas,
        "--set",
        "covariates=income",
        "--set",
        "neighbours={}/pairs.csv",
        pairs=links,
    )
    ca.fit("ward-severity", simulate.wards())
    baseline = baseline_runs(baselines.bym2(areas, links), SEEDS[:1])
    baseline.report("baseline", baseline)
    options = {"covariates": "income", "neighbours": links}
    our_runs(lambda: ca.build("fay-herriot", areas, options=options), "collapsed").report("collapsed", baseline)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    every = (samplers, compilation, command, report, scale, spatial, counts, counts_command, counts_scale, records)
    sections = {section.__name__: section for section in every}
    with threadpool_limits(1):
        for name in sys.argv[1:] or sections:
            print(f"\n== {name}: {sections[name].__doc__}", flush=True)
            sections[name]()
