"""Findings, and the verdict that they add up to."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["good", "doubtful", "hopeless"]
Severity = Literal["note", "doubtful", "hopeless"]
WORST_FIRST: tuple[Severity, ...] = ("hopeless", "doubtful", "note")


@dataclass(frozen=True)
class Finding:
    code: str
    """A fixed name, for programs."""
    severity: Severity
    message: str
    """The cause and the remedy, in plain words."""


def verdict_of(findings: Iterable[Finding]) -> Verdict:
    """Return the worst finding's severity; notes alone leave the verdict good."""
    found = {finding.severity for finding in findings}
    return "hopeless" if "hopeless" in found else "doubtful" if "doubtful" in found else "good"


def worst_first(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda finding: WORST_FIRST.index(finding.severity)))
