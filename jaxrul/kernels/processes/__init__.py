"""Models of wear. `Process` is what filters, lives, the simulator and the workflows ask of one."""

from .analogue import Analogue
from .base import Process, bare, heaviest, members_of, sign_of
from .gamma import Gamma
from .growth import GrowingProcess
from .inverse_gaussian import InverseGaussian
from .mixture import MixedStart, Mixture, process_of
from .wiener import Wiener

GROWTH_KINDS: dict[str, type[GrowingProcess]] = {
    process.kind: process for process in (Gamma, InverseGaussian)
}

PROCESSES = (Wiener, Analogue, Mixture, *GROWTH_KINDS.values())
"""Those that can be saved."""

__all__ = [
    "PROCESSES",
    "GROWTH_KINDS",
    "GrowingProcess",
    "Gamma",
    "InverseGaussian",
    "MixedStart",
    "Mixture",
    "Process",
    "Wiener",
    "bare",
    "heaviest",
    "members_of",
    "process_of",
    "sign_of",
]
