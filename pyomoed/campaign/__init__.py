"""Campaigns: rounds of design, experiment and fit that go on until the parameters are known well enough.

Read in this order:

- `strategies`: the ways to choose the next experiment, as a user states them.
- `campaign`: the loop itself.
- `arguments`: the checks of what a campaign is given.
- `rounds`: a round in progress, with its requests and its data.
- `journal`: the folder on disk from which a campaign resumes.
- `laboratories`: where the experiments are run.
- `planning`: the design of the next round, and the decision to stop.
- `online`: design during a run, step by step.
- `errors`: the errors of a campaign, and the collection of its warnings.
"""

from pyomoed.campaign.campaign import Campaign
from pyomoed.campaign.errors import CampaignError, LaboratoryError
from pyomoed.campaign.journal.records import CampaignResult
from pyomoed.campaign.laboratories.folder import FolderLaboratory
from pyomoed.campaign.laboratories.laboratory import Laboratory, Request, SimulatedLaboratory
from pyomoed.campaign.laboratories.rig import ReferenceRig
from pyomoed.campaign.laboratories.tcp import TcpLaboratory
from pyomoed.campaign.planning.stopping import Stop
from pyomoed.campaign.strategies import PAC, AntiCorrelation, Combined, Online, Sequential

__all__ = [
    "PAC",
    "AntiCorrelation",
    "Campaign",
    "CampaignError",
    "CampaignResult",
    "Combined",
    "FolderLaboratory",
    "Laboratory",
    "LaboratoryError",
    "Online",
    "ReferenceRig",
    "Request",
    "Sequential",
    "SimulatedLaboratory",
    "Stop",
    "TcpLaboratory",
]
