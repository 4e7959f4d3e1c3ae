"""Empirical Bayes for the effects of a binary model, with its coefficients held. Only prediction uses this."""
