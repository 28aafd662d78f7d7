"""Loops of design, experiment and fit, the laboratories that run them, and their journal."""

from pyomoed.campaign.campaign import Campaign
from pyomoed.campaign.errors import CampaignError, LaboratoryError
from pyomoed.campaign.folder import FolderLaboratory
from pyomoed.campaign.laboratory import Laboratory, Request, SimulatedLaboratory
from pyomoed.campaign.records import CampaignResult
from pyomoed.campaign.rig import ReferenceRig
from pyomoed.campaign.stopping import Stop
from pyomoed.campaign.strategies import PAC, AntiCorrelation, Combined, Online, Sequential
from pyomoed.campaign.tcp import TcpLaboratory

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
