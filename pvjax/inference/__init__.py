"""A saved model at work: load, predict, explain, evaluate, export."""
