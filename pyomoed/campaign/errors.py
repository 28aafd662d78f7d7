"""The errors of a campaign, and the collection of its warnings."""

import contextlib
import warnings
from collections.abc import Iterator

from pyomoed.errors import PyomoedError, PyomoedWarning


class CampaignError(PyomoedError):
    """A campaign cannot go on as asked. Its journal is intact."""


class LaboratoryError(CampaignError):
    """A laboratory gave no result. Running the campaign again asks for the same experiment by its id."""


@contextlib.contextmanager
def warnings_as_notes() -> Iterator[list[str]]:
    """Collect the package's warnings as notes for the journal, since a campaign often runs with nobody watching.

    The list is filled when the block ends. Other warnings are passed on.
    """
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PyomoedWarning)
        yield notes
    for item in caught:
        if issubclass(item.category, PyomoedWarning):
            notes.append(str(item.message))
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
