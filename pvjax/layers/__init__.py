"""Flax layers on `pvjax.ops`. Each computes in the dtype of its input, on channels-last maps."""
