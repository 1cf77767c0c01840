"""Reports: a sweep's results become statistics, then tables and plots, then documents.

`results` defines what is stored, and `variants` groups trials and chooses the best. `statistics`
adds the intervals and verdicts, using `stats/`. `outline` decides what a report says, using
`tables/`. `write` saves it through `plots/` and `documents/`, and `terminal` prints it.
"""
