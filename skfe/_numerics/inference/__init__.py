"""The information at a fit, and what follows from it: bias terms, corrections and covariances."""
