"""The commands."""

import gc
import os
import signal
import sys
from dataclasses import asdict
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer

from ..fitting import compare_models, compare_samplers
from ..fitting.fitted import REPORT, load, settings_file
from ..fitting.model_files import BUILT_IN, ModelFile
from ..fitting.recipe import Inputs, check_table_size
from ..fitting.sampling import Sampling
from ..fitting.sampling import fit as fit_model
from ..keywords import grouped
from ..models.common.errors import InputError, choose, listing
from ..report.comparison import HEADINGS, verdicts
from ..saving.folders import check_folder, publish_beside
from ..studies import calibration, many, simulation_study
from ..tables import examples
from ..tables.writer import check_format
from . import options as opt
from .decisions import Decisions
from .direct_command import direct
from .fit_command import FitCommand
from .inspection import inspect_tables
from .outcome import finish
from .terminal import notes_shown, progress_bar, say, show_files, show_table

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Replicates = Annotated[int, typer.Option(help="How many data sets to simulate.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"composae {version('composae')}")
        raise typer.Exit


@app.callback()
def main(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Composite and small area estimation. Start with `composae demo`."""


@app.command(cls=FitCommand)
@grouped
def fit(
    context: typer.Context,
    model: opt.ModelArgument,
    tables: opt.TablesArgument,
    out: opt.Out,
    inputs: opt.InputFlags,
    sampling: opt.SamplingFlags,
    summary: opt.SummaryFlags,
    decisions: Decisions,
    sampler: opt.Sampler = "collapsed",
    by: Annotated[str | None, opt.option("Model", "One fit for each label of this column.", metavar="COLUMN")] = None,
    scheduler: opt.Scheduler = None,
    format: opt.Format = "csv",
    no_report: opt.NoReport = False,
) -> None:
    """Fit a model to your tables, and write estimates and a report.

    A saved settings.toml can stand for the model, the tables and the flags. `fit MODEL --help` describes a model.
    """
    check_format(format)
    if scheduler is not None and by is None:
        raise InputError("--scheduler spreads many fits over a cluster, so it needs --by.")
    check_folder(out, ["estimates.csv", "components.csv", "posterior.nc", *([] if no_report else [REPORT])])
    ModelFile.find(model)
    if by is None:
        check_table_size(model, tables, Inputs(**inputs.keywords()), Sampling(**asdict(sampling)).settings(sampler))
    keywords = {**inputs.keywords(), **asdict(sampling), **summary.keywords(decisions.target), "sampler": sampler}
    with progress_bar() as progress:
        frames = inputs.tables(tables, model)
        if by is None:
            fitted = fit_model(model, *frames, progress=progress, **keywords)
        else:
            keywords |= {"scheduler": scheduler, "out": out, "format": format, "report": not no_report}
            found = many.fit_by(model, *frames, by=by, further=decisions, progress=progress, **keywords)
    if by is None:
        fitted.settings = context.meta["settings"]
        fitted.run.arguments = [Path(word).name if os.path.isabs(word) else word for word in sys.argv[1:]]
        finish(fitted, out, decisions, format, not no_report)
    else:
        publish_beside(out, settings_file(context.meta["settings"], out))
        groups = found.groups
        show_table(groups.drop(columns="message"), "Groups")
        say("\n" + ", ".join(f"{count} {status}" for status, count in groups["status"].value_counts().items()) + ".")
        for group, title, text, advice in found.tables["findings"].itertuples(index=False):
            say(f"{group}: {title}: {text} {advice}", "yellow")
        show_files([out / name for name in ("estimates.csv", "components.csv", "findings.csv", "groups.csv", "groups")])


@app.command()
@grouped
def inspect(
    tables: Annotated[list[Path], typer.Argument(help="A table, or a file for each year.", metavar="TABLE...")],
    reading: opt.ReadingFlags,
    model: Annotated[str | None, typer.Option("--model", help="Suggest this model's roles.", metavar="MODEL")] = None,
) -> None:
    """Show how a table is read, and suggest a fit command."""
    inspect_tables(tables, model, reading)


app.command()(direct)


@app.command()
@grouped
def summarize(
    folder: Annotated[Path, typer.Argument(help="The folder of a saved fit.", metavar="DIR")],
    summary: opt.SummaryFlags,
    decisions: Decisions,
    out: Annotated[Path | None, opt.option("Output", "The folder for the results; by default DIR.")] = None,
    format: opt.Format = "csv",
    no_report: opt.NoReport = False,
) -> None:
    """Make tables and decisions from a saved fit, with no sampling."""
    saved = load(folder)
    revised = saved.summarize(**summary.keywords(decisions.target, saved.reporting.weights))
    finish(revised, out or (folder if folder.is_dir() else folder.parent), decisions, format, not no_report)


@app.command()
@grouped
def compare(
    model: opt.ModelArgument,
    tables: opt.TablesArgument,
    inputs: opt.InputFlags,
    sampling: opt.SamplingFlags,
    sampler: Annotated[
        list[str] | None, opt.option("Sampling", "Repeatable; by default collapsed, gibbs and nuts.")
    ] = None,
    out: Annotated[
        Path | None, opt.option("Output", "Write a page of plots here, with gibbs-plain as well.", metavar="DIR")
    ] = None,
) -> None:
    """Run the samplers side by side on one model."""
    keywords = {"samplers": sampler or compare_samplers.USUAL, "out": out, **inputs.keywords(), **asdict(sampling)}
    with progress_bar() as progress:
        table = compare_samplers.compare(model, *inputs.tables(tables, model), progress=progress, **keywords)
    show_table(table.rename(columns=HEADINGS), "Samplers")
    say(f"\nz is a posterior mean's difference from {table['sampler'][0]}'s, in Monte Carlo standard errors.")
    for text, good in verdicts(table):
        say(text, "green" if good else "bold red")
    if out is not None:
        show_files([out / name for name in compare_samplers.FILES])


@app.command("rank-models")
def rank_models(
    folders: Annotated[list[Path], typer.Argument(help="Saved fits of the same data.", metavar="DIR...")],
) -> None:
    """Rank fits of the same data by how well each predicts a left-out measurement."""
    show_table(compare_models.rank_models(folders), "Leave-one-out log density, best first", 100)
    say("\nA difference within about two standard errors of zero does not tell the models apart.")


@app.command()
@grouped
def study(
    model: opt.ModelArgument,
    tables: opt.TablesArgument,
    out: opt.Out,
    inputs: opt.InputFlags,
    sampling: opt.SamplingFlags,
    replicates: Replicates = 200,
    truth: Annotated[
        list[str] | None, typer.Option(help="A true value, such as ward.sd_bias=0.1; the rest come from the fit.")
    ] = None,
    tails: Annotated[
        float | None, typer.Option(help="Draw true effects from a t with these degrees of freedom.")
    ] = None,
    error_scale: Annotated[float, typer.Option(help="Real sampling errors are this many times the stated ones.")] = 1.0,
    target: Annotated[str | None, typer.Option(help="The target to score; by default the first.")] = None,
    level: opt.Level = None,
    threshold: opt.Thresholds = None,
    sampler: opt.Sampler = "collapsed",
    scheduler: opt.Scheduler = None,
    format: opt.Format = "csv",
) -> None:
    """Score every estimator on data simulated for your own domains and standard errors."""
    check_format(format)
    given = {name: opt.number_list(value, "--truth")[0] for name, value in opt.assignments(truth, "--truth").items()}
    keywords = inputs.keywords() | asdict(sampling)
    keywords |= {"replicates": replicates, "truth": given, "tails": tails, "error_scale": error_scale, "target": target}
    keywords |= {"level": 0.9 if level is None else level, "thresholds": threshold or ()}
    with progress_bar() as progress:
        found = simulation_study.study(
            model,
            *inputs.tables(tables, model),
            sampler=sampler,
            scheduler=scheduler,
            out=out,
            progress=progress,
            **keywords,
        )
    scores = found.scores[found.scores["score"] != "domains"]
    cells = scores.assign(cell=[f"{row.value:.3g} ({row.mc_error:.1g})" for row in scores.itertuples()])
    wide = cells.pivot_table(index="estimator", columns="score", values="cell", aggfunc="first", sort=False)
    show_table(wide.reset_index(), "Scores on simulated data, with Monte Carlo errors")
    say(f"\n{replicates - len(found.failures)} of {replicates} replicates finished; {len(found.failures)} failed.")
    show_files(found.save(out, format=format))


@app.command()
@grouped
def calibrate(
    model: opt.ModelArgument,
    tables: opt.TablesArgument,
    out: opt.Out,
    inputs: opt.InputFlags,
    sampling: opt.SamplingFlags,
    replicates: Replicates = 200,
    sampler: opt.Sampler = "collapsed",
    scheduler: opt.Scheduler = None,
    format: opt.Format = "csv",
) -> None:
    """Test a sampler on your model by simulation-based calibration. It needs proper priors."""
    check_format(format)
    keywords = {
        **inputs.keywords(),
        **asdict(sampling),
        "replicates": replicates,
        "sampler": sampler,
        "scheduler": scheduler,
    }
    with progress_bar() as progress:
        found = calibration.calibrate(model, *inputs.tables(tables, model), out=out, progress=progress, **keywords)
    show_table(found.tests.sort_values("p"), "Uniformity of ranks, least uniform first", 8)
    outcome = (
        f"p = {found.p_value:.3f} over all {len(found.tests)} quantities; {len(found.failures)} replicate(s) failed."
    )
    say(f"\nCalibration {'passed' if found.passed else 'FAILED'}: {outcome}", "green" if found.passed else "bold red")
    show_files(found.save(out, format=format))


@app.command()
def demo(out: opt.Out = Path("out/demo"), no_report: opt.NoReport = False) -> None:
    """Fit every built-in model to its simulated example."""
    settings: dict[str, dict[str, Any]] = {
        "census-poststrata": {"options": {"structures": "independent,similarity"}},
        "welfare": {"options": {"forecast": 2025}, "thresholds": [6, 8, 10]},
        "fay-herriot": {"options": {"covariates": "income", "neighbours": examples.example("area_neighbours")}},
        "unit-level": {
            "options": {"covariates": "size + schooling + urban", "transform": "log", "indicators": "head_count"}
        },
        "event-rates": {
            "options": {"neighbours": examples.example("area_neighbours")},
            "thresholds": [1],
            "map": examples.example("map"),
        },
    }
    for name in BUILT_IN:
        say(f"\n== {name}, on simulated data ==", "bold")
        with progress_bar() as progress:
            fitted = fit_model(
                name, *map(examples.example, examples.TABLES[name]), progress=progress, **settings.get(name, {})
            )
        finish(fitted, out / name, Decisions(), "csv", not no_report)
    if not no_report:
        say(
            f"\nOpen {out / BUILT_IN[0] / REPORT} in a browser. To start on your own: "
            f"composae new mine --from {BUILT_IN[0]}"
        )


@app.command()
def new(
    name: Annotated[Path, typer.Argument(help="The new model's name.", metavar="NAME")],
    source: Annotated[
        str, typer.Option("--from", help=f"One of {', '.join(BUILT_IN)}.", metavar="MODEL")
    ] = "fay-herriot",
) -> None:
    """Write an editable model file, with a simulated sample table."""
    choose(source, BUILT_IN, "model")
    stem, packaged = name.name.removesuffix(".py"), resources.files("composae.models.examples")
    files = {name.parent / f"{stem}.py": ModelFile.find(source).text}
    for file in map(examples.file_name, examples.TABLES[source]):
        files[name.parent / f"{stem}_{file}"] = (packaged / file).read_text(encoding="utf-8")
    if existing := [path for path in files if path.exists()]:
        raise InputError(f"{listing(existing)} already exists, and was left as it is. Choose another name.")
    name.parent.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        path.write_text(text, encoding="utf-8")
    show_files(list(files))
    say(f"Edit the model, then: composae fit {' '.join(map(str, files))} --out out")


def run() -> None:
    """Exit with 0 on results, 2 on bad input, 1 when the machine fails us, and 130 on Ctrl-C."""
    os.environ["MPLBACKEND"] = "Agg"
    gc.freeze()  # what the imports made is never garbage, and searching it takes a tenth of a small fit's time
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with notes_shown():
            app(prog_name="composae")
    except InputError as error:
        say(f"Error: {error}", "red", error=True)
        sys.exit(2)
    except (OSError, MemoryError) as error:
        say(f"Error: {error or 'out of memory'}. Earlier results are unchanged.", "red", error=True)
        sys.exit(2 if isinstance(error, PermissionError) else 1)
    finally:
        gc.freeze()  # otherwise Python spends half a second on exit, collecting Numba's objects
