"""Numbers as a reader wants them, for the terminal and the report."""

import numpy as np
import pandas as pd


def decimals(values: np.ndarray, digits: int = 3) -> int:
    """Enough decimal places to show a typical one of these values to so many digits."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return int(np.clip(digits - 1 - np.floor(np.log10(np.median(sizes))), 0, 12)) if len(sizes) else 0


def is_probability(name: object) -> bool:
    return name == "p" or str(name).startswith("p_")


def format_column(cells: pd.Series, places: int | None = None) -> list[str]:
    if cells.dtype.kind == "b":
        return ["yes" if cell else "" for cell in cells]
    if cells.dtype.kind != "f":
        return ["" if pd.isna(cell) else str(cell) for cell in cells]
    values = cells.to_numpy(dtype=float, na_value=np.nan)
    if places is None and str(cells.name).startswith("rank_") and not (values % 1).any():
        places = 0
    if places is None:
        places = 3 if is_probability(cells.name) or cells.name == "r_hat" else decimals(values)
    return ["" if np.isnan(value) else f"{value:z,.{places}f}" for value in values]


def for_reading(estimates: pd.DataFrame, with_median: bool = False) -> pd.DataFrame:
    """One target's estimates without their empty columns. The median leads if a mean or sd is unstable."""
    unstable = "unstable" in estimates and estimates["unstable"].any()
    table = estimates.drop(columns=["target", "unstable"], errors="ignore")
    if unstable:
        table.insert(list(table.columns).index("mean"), "median", table.pop("median"))
    return table.drop(columns=[] if unstable or with_median else "median").dropna(axis=1, how="all")
