"""Applies a formula to a frame: frozen arrays for the fit, and a fitted design for new data."""
