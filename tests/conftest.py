import os
from pathlib import Path

import pytest

import composae as ca

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data():
    """The folder of real tables and reference answers, which is not part of the project."""
    if not SHARED.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("../shared/data is absent")
    return SHARED


@pytest.fixture(scope="session")
def ward_fit():
    return ca.fit("ward-severity", ca.example("wards"), thresholds=[3])


@pytest.fixture(scope="session")
def welfare_fit():
    return ca.fit("welfare", ca.example("welfare"), options={"rho": 0.7, "forecast": 2025}, thresholds=[6, 8, 10])
