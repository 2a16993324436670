"""Controllers outside Python: as C, and their networks as ONNX."""
