"""Controllers outside Python: C, ONNX and OPC UA."""
