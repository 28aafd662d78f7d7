"""Loops of design, experiment and fit, the laboratories that run them, and their journal."""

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
