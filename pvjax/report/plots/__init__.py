"""The plots of a report. Only this package imports Matplotlib, which is slow to load."""
