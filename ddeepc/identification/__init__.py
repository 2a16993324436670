"""From a log to one model: the plant, its disturbances, and what the log leaves uncertain."""
