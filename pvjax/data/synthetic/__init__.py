"""Synthetic data, for experiments that are given none and for training the module finder.

`benchmark` paints `defects` on `backgrounds` for detectors, `arrays` renders frames with masks for
segmenters, and `plants` renders the module finder's training images.
"""
