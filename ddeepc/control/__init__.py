"""What runs online. Needs only NumPy."""
