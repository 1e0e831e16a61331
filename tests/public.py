"""Other projects' data, which is not kept here. docs/measurements.md says where it comes from."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("RELC_PUBLIC_DATA") or Path(__file__).parents[2] / "shared/outside")


def public_file(name):
    """Skips the test if the file is absent."""
    if not (FOLDER / name).exists():
        pytest.skip(f"{name} is not in RELC_PUBLIC_DATA")
    return FOLDER / name
