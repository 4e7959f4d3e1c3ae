"""The dummy matrix of the fixed effects, which is never formed: sums by level, and projections on it."""
