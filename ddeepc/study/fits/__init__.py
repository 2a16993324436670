"""Fitting the study's controllers, for the train stage and for sweeps."""
