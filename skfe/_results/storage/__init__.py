"""The format in which a fitted model is saved."""
