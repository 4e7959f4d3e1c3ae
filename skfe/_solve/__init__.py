"""The solve stage: arrays in, coefficients and index out."""
