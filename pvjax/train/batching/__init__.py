"""Many trials in one compiled step: the ways to compute them, and the choice between the ways."""
