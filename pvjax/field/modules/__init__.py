"""Find single PV modules in thermal frames, judge them, and follow them through a flight.

In one frame, `network` and `outlines` locate the modules, `crops` cuts them out, and `examiner`
gives each a `verdict` (with `patterns` and `severity`). Across a flight, `identity` works out which
views show the same module, and `plant` combines those views into one verdict (with `strings`).
`coverage` finds the panels that got no outline, and `spots` the hot spots on them. `records` and
`drawing` format the results.
"""
