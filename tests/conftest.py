import json
import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import lmmresid as lr

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def external_path():
    """Published data that may not be redistributed, from the folder in LMMRESID_EXTERNAL_DATA."""

    def path(name):
        folder = os.environ.get("LMMRESID_EXTERNAL_DATA")
        if not folder:
            pytest.skip(f"{name}.csv is not bundled; set LMMRESID_EXTERNAL_DATA to a folder that holds it")
        return Path(folder) / f"{name}.csv"

    return path


@pytest.fixture
def real_study(external_path):
    """The first model of a real study among the external data, by its name."""

    def fit(name):
        case = json.loads(external_path("real/cases").with_suffix(".json").read_text())[name]
        return lr.fit(case["formula"], lr.read_table(external_path(f"real/{name}")), **case["options"])

    return fit


@pytest.fixture(scope="session")
def external(external_path):
    return lambda name: pd.read_csv(external_path(name))


@pytest.fixture
def orthodont():
    return lr.load_dataset("orthodont")


@pytest.fixture(scope="session")
def orthodont_fit():
    return lr.fit("distance ~ Sex * I(age - 11) + (I(age - 11) | Subject)", lr.load_dataset("orthodont"))


@pytest.fixture(scope="session")
def orthodont_result(orthodont_fit):
    return lr.diagnose(orthodont_fit, rng=1)
