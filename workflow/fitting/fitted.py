"""A fit as its user meets it: its results, with a report and a saved form."""

import os
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..models.common.errors import note
from ..results.arviz_data import datatree, to_arviz
from ..results.arviz_groups import saved_groups
from ..results.asked import Asked
from ..results.results import Results
from ..saving.folders import Writer, check_folder, files_of_run, is_someone_elses, publish
from ..saving.posterior_file import FILE_NAME, draws_key, file_attributes, read_posterior, write_posterior
from ..tables.writer import FORMATS, table_files
from .settings import FILE_NAME as SETTINGS
from .settings import Settings, settings_text

if TYPE_CHECKING:
    import xarray

REPORT = "report.html"


class Fit(Results):
    """A fitted model. Wherever a method takes `target`, the default is the model's first."""

    settings: Settings | None = None  # of a new fit that a command could repeat

    @cached_property
    def trace(self) -> "xarray.DataTree":
        """What posterior.nc holds, with each target a variable under its own name. For ArviZ, see `to_arviz`."""
        return datatree(saved_groups(self), file_attributes(self))

    def to_arviz(self, *, held_out: bool = True) -> Any:
        """The fit as the installed ArviZ takes it: an InferenceData before version 1, and then a DataTree.

        Each key column, such as state and year, is a dimension. The log likelihood of a measurement is given all
        the others and the variance parameters, with the effects integrated out, as `rank_models` has it.

        Args:
            held_out: Draw each value of `posterior_predictive` from that same distribution, as ArviZ's LOO-PIT
                needs. If False, add sampling error to the draw's own true values, as a second survey would.
        """
        return to_arviz(self, held_out)

    def report(self, tables: Mapping[str, pd.DataFrame] | None = None, *, target: str | None = None) -> str:
        """The report, as one HTML page. It leads with `target`, and shows any further `tables`, given by name."""
        from ..report.page import render

        return render(self, Asked(self, tables or {}, target))

    def save(
        self,
        folder: str | os.PathLike,
        *,
        format: str = "csv",
        report: bool | str = True,
        tables: Mapping[str, pd.DataFrame] | None = None,
        target: str | None = None,
    ) -> list[Path]:
        """Write the results, and any further `tables` by name. A failure leaves earlier results whole.

        `report` may be a page that `report()` has already made. Otherwise it leads with `target`.
        """
        own = {"estimates": self.estimates, "components": self.components}
        if is_someone_elses(Path(folder), "findings.csv"):
            note(f"'{folder}' holds a findings.csv that composae did not write, so the findings are not saved.")
        else:
            own["findings"] = self.findings
        own |= {"scales": self.scales} if self.model.system.tailed else {}
        if self.model.records is not None and "records" in self.model.records.checks:
            own["records"] = self.model.records.checks["records"]
        frames = own | ({"coefficients": self.coefficients} if self.model.coefficients else {}) | dict(tables or {})
        files = table_files(frames, format)
        files[FILE_NAME] = partial(write_posterior, self)
        files |= settings_file(self.settings, Path(folder))
        check_folder(Path(folder), [*files, *([REPORT] if report else [])])
        asked = Asked(self, tables or {}, target)
        if report:
            page = report if isinstance(report, str) else self._report_beside(Path(folder), asked)
            files[REPORT] = lambda path: path.write_text(page, encoding="utf-8")
        stale = [REPORT, *(f"{name}.{kind}" for name in (*frames, *asked.outdated) for kind in FORMATS)]
        publish(Path(folder), files, draws_key(self), stale)
        return [Path(folder) / name for name in files]

    def _report_beside(self, folder: Path, asked: Asked) -> str:
        """The report, with the tables that earlier summaries of the same draws left in the folder."""
        from ..report.page import render

        for name in files_of_run(folder, draws_key(self)):
            asked.add_earlier(folder / name)
        return render(self, asked)

    def _repr_html_(self) -> str:
        from ..report.page import render_brief

        return render_brief(self)


def settings_file(settings: Settings | None, folder: Path) -> dict[str, Writer]:
    if settings is None:
        return {}
    if is_someone_elses(folder, SETTINGS):
        note(f"'{folder}' holds a {SETTINGS} that composae did not write, so the settings are not saved.")
        return {}
    return {SETTINGS: lambda path: path.write_text(settings_text(settings, folder), encoding="utf-8")}


def load(folder: str | os.PathLike) -> Fit:
    """Restore a saved fit from its folder or its posterior.nc. No model file is run, and nothing is unpickled."""
    return Fit(**vars(read_posterior(folder)))
