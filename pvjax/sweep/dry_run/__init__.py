"""Estimate what a sweep would cost, here or on another machine, without training it."""
