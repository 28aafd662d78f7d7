import pytest
from sbml_files import write

import pyomoed as oed


@pytest.fixture
def imported(tmp_path):
    """The model of a file with these parts."""
    return lambda made=None, inputs=(), **parts: oed.from_sbml(
        write(tmp_path / "model.xml", made, **parts), inputs=inputs
    )
