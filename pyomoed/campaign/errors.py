"""What can go wrong in a campaign."""

from pyomoed.errors import PyomoedError


class CampaignError(PyomoedError):
    """A campaign cannot go on as asked. Its journal is intact."""


class LaboratoryError(CampaignError):
    """A laboratory gave no result. Running the campaign again asks for the same experiment by its id."""
