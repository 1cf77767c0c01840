"""Read thermal files: radiometric JPEGs and TIFFs, false-colour palettes and camera tags.

Start with `frame.read_thermal`, which picks the right reader for a file.
"""
