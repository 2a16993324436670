"""What the pipeline's flows call: parameters, each stage's work, and the Prefect runtime."""
