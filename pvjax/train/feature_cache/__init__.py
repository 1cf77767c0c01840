"""A frozen trunk's outputs, computed once."""
