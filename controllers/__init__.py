"""Controllers of your own, for params.yaml's `methods`. DVC watches this folder, so keep it."""
