"""Compute a frozen trunk's outputs once, keep them on disk, and train only the layers after it."""
