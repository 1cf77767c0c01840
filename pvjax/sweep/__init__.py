"""From an experiment file to trials, and from trials to results."""
