"""From logs to a controller."""
