"""Radiometric files, palettes and camera tags."""
