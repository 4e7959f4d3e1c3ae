"""Applies a formula to a frame: frozen arrays for the fit, and a blueprint for new data."""
