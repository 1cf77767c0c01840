"""The statistical methods of a report: resampling, intervals, comparisons and the surrogate."""
