"""The names under which `series.py` imports these."""

from pec_denoiser.execution.ibm.session import HeldSession
from pec_denoiser.runs.remote import RunMemory as Session

__all__ = ["HeldSession", "Session"]
