"""Export a trained model as an ONNX graph."""
