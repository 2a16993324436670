"""Training over seeds and settings, outside the stage graph."""
