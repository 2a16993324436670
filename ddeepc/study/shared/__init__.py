"""What several stages need. Nothing here imports a stage."""
