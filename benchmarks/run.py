"""Speed and memory against hand-written PyMC, side by side. `python run.py [SECTION...]`."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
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


def baseline_rates(model, seeds=SEEDS):
    compiled = baselines.compile_model(model)
    runs = [baselines.sample(compiled, seed) for seed in seeds]
    return [smallest_ess(draws) / seconds for draws, seconds, _ in runs], sum(run[2] for run in runs)


def our_rates(build, sampler, seeds=SEEDS, draws=None):
    """Each seed gets a new model, so that working out its structure is timed as well."""
    rates, divergences, model = [], 0, build()
    for seed in seeds:
        fit = ca.fit(model if sampler == "nuts" else build(), sampler=sampler, seed=seed, cores=1, draws=draws)
        values = np.concatenate([fit.parameters, *(fit.values[name] for name in fit.model.components)], axis=2)
        rates.append(smallest_ess(values) / fit.run.seconds)
        divergences += fit.run.divergences
    return rates, divergences


def report(name, rates, divergences, baseline):
    runs = ", ".join(f"{rate:,.1f}" for rate in rates)
    ratio = np.median(rates) / np.median(baseline)
    print(f"  {name:10} {np.median(rates):9,.1f} ESS/s {ratio:7.2f}x   ({runs}; {divergences} divergences)", flush=True)


def samplers(others=("gibbs", "nuts")):
    """Smallest bulk ESS per second of warm-up and sampling; four chains on one core; median of three seeds."""
    wards, rates, strata, eps = tables()
    structures = {"structures": "independent,heteroskedastic,similarity"}
    ca.fit("ward-severity", wards)  # compilation is left out on both sides
    for name, model, build in [
        ("ward_200", baselines.ward(wards), lambda: ca.build("ward-severity", wards)),
        ("welfare_53x10", baselines.welfare(rates), lambda: ca.build("welfare", rates, options={"rho": 0.7})),
        (
            "poststrata_48",
            baselines.poststrata(strata, eps),
            lambda: ca.build("census-poststrata", strata, eps, options=structures),
        ),
    ]:
        print(name)
        baseline, divergences = baseline_rates(model)
        report("baseline", baseline, divergences, baseline)
        report("collapsed", *our_rates(build, "collapsed"), baseline)
        for sampler in others:
            report(sampler, *our_rates(build, sampler, SEEDS[:1], 1000), baseline)


def timed(*words, **environment):
    """A process's seconds, peak memory in GB, and output."""
    # A child starts with its parent's peak, so the measuring is done by a small process between.
    probe = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", probe, sys.executable, *map(str, words)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    peak = int(done.stdout.split()[-1]) * (1 if sys.platform == "darwin" else 1024) / 1e9
    return time.perf_counter() - began, peak, done.stdout


def command():
    """The whole command on the welfare table, from a new process to written results, on all cores."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "welfare.csv"
        tables()[1].to_csv(table, index=False)
        caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}
        for state in ("cold", "warm", "warm", "warm"):
            theirs = timed(baselines.__file__, table, f"{folder}/theirs", **caches)[0]
            ours = timed(
                "-m",
                "composae",
                "fit",
                "welfare",
                table,
                "--set",
                "rho=0.7",
                "--no-report",
                "--out",
                f"{folder}/ours",
                **caches,
            )[0]
            print(
                f"  {state} caches: composae {ours:.1f} s, baseline {theirs:.1f} s, ratio {ours / theirs:.2f}",
                flush=True,
            )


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
    areas, pairs = simulate.areas(3143)
    whole_fit(
        "whole command",
        "fay-herriot",
        areas,
        "--set",
        "covariates=income",
        "--set",
        "neighbours={}/pairs.csv",
        pairs=pairs,
    )
    ca.fit("ward-severity", simulate.wards())
    baseline, divergences = baseline_rates(baselines.bym2(areas, pairs), SEEDS[:1])
    report("baseline", baseline, divergences, baseline)
    options = {"covariates": "income", "neighbours": pairs}
    report("collapsed", *our_rates(lambda: ca.build("fay-herriot", areas, options=options), "collapsed"), baseline)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sections = {section.__name__: section for section in (samplers, command, scale, spatial)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or sections:
            print(f"\n== {name}: {sections[name].__doc__}", flush=True)
            sections[name]()
