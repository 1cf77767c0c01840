"""From an experiment file to trials, and from trials to results.

A launch passes through these modules in order:

1. `experiment` loads the file, with the help of `toml_file`.
2. `design` and `sampling` expand its axes into variants, and `plan` repeats each variant over
   seeds and folds. `configs` turns a variant's settings into a checked config.
3. `preflight` refuses mistakes, `identity` hashes each trial's data and code, and `effects` warns
   of settings that do nothing.
4. `workdir` stores the plan as a `manifest`, or joins it with the one that is stored already.
5. `runner` trains the trials, `record` stores what they leave, and `merge` writes the report.

`sweep.Sweep` drives all of this, for the command line and for `pvjax.run` alike.
"""
