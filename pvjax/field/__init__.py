"""Drone frames: sharpness, undistortion, registration, stitching and inspection, on OpenCV."""
