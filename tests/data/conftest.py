import os
from pathlib import Path

import pytest

from pyomoed.data import read_table


@pytest.fixture
def read(tmp_path):
    """`read_table` on a file with the given text or bytes."""

    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.fixture
def columns(read):
    """The table as a dict of lists, with None for NaN so that `==` works."""

    def columns(content, **options):
        table = read(content, **options)
        return {name: [None if x != x else x for x in table[name].tolist()] for name in table}

    return columns


@pytest.fixture
def respirometry():
    folder = os.environ.get("PYOMOED_REFERENCE_DATA")
    if not folder:
        pytest.skip("PYOMOED_REFERENCE_DATA is not set")
    return Path(folder) / "respirometry"
