"""Likelihoods that condition or integrate the unit's effect out, spell by spell. Arrays only."""
