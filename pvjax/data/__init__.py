"""The way from image files to training batches.

A source is first listed as an `index.Index` of samples. `dataset.Dataset` decodes each sample once,
finds the duplicates and caches the resized images. Then `splits` divides the samples, and `loader`
batches them.
"""
