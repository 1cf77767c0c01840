"""Validate settings, and find the user's own classes and functions that they name."""
