"""A fit in; corrections, partial effects and covariances out."""
