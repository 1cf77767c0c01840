"""Weights on disk: our model file, fingerprints of code, and the import of pretrained weights."""
