"""Segmentation: a mask for each class, on one image or on a visible and thermal pair."""
