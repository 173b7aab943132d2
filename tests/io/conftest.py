import pandas as pd
import pytest

from lmmresid.io import read_table


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def clean():
    return pd.DataFrame(
        {
            "id": ["01", "1", "02", "02", "10", "10"],
            "lab": ["Zürich", "Zürich", "São Paulo", "São Paulo", "Köln", "Köln"],
            "conc": [0.29, -1.5, 1234.56, None, 12.125, 3.0],
            "n": [1200, 15, 25000, 7, 3100, 980],
        }
    )


@pytest.fixture
def assert_clean(clean):
    def check(frame):
        pd.testing.assert_frame_equal(frame.reset_index(drop=True), clean, check_exact=True)

    return check
