"""Checked settings, and the user's own code that they name."""
