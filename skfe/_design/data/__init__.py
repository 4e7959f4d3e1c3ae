"""Reads any frame as columns of a few known kinds: numbers, labels and periods."""
