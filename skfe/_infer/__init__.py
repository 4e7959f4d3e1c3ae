"""The infer stage: a solution in, corrections, partial effects and covariances out. Arrays only."""
