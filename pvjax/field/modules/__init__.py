"""Single modules: finding them in a frame, judging them, and following them through a flight."""
