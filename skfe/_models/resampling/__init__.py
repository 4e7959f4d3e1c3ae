"""Refits a model on sub-panels or on drawn outcomes."""
