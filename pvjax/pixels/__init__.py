"""Picture and video files as arrays."""
