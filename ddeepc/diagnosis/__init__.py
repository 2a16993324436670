"""Whether a controller can be learned from a log, and what to do if not."""

from ddeepc.diagnosis.findings import Finding, Verdict
from ddeepc.diagnosis.period import propose_period
from ddeepc.diagnosis.summary import Diagnosis, diagnose

__all__ = ["Diagnosis", "Finding", "Verdict", "diagnose", "propose_period"]
