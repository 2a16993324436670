"""Closed-loop scoring, timing and reports."""
