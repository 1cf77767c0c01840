"""Inspect a solar plant from drone frames, with OpenCV.

`inspection.inspect` runs the whole pipeline:

1. `frames` finds the thermal frames and their visible partners (`bands`, `exposures`, `clips`).
2. `flight` stitches them (`matching`, `placement`, `adjustment`, `gps`, `gimbal`, `mosaic`), and
   aligns the visible images with them (`registration`).
3. A trained model looks for faults (`finders`), either module by module (`modules/`) or as boxes
   that are then merged across frames (`findings`).
4. The results are written as tables, maps (`maps`) and an HTML page (`page`).
"""
