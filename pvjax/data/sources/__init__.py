"""Find a data set's files, and work out which of them make a sample and which split it is in."""
