"""Where a data set's files are, and which of them make a sample."""
