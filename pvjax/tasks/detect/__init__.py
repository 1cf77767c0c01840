"""Detection: boxes with a class each, on one image or on a visible and thermal pair."""
