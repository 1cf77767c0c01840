"""The detection task, which finds boxes in one image or in a visible and thermal pair."""
