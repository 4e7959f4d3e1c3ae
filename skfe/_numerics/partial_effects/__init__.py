"""Each row's partial effects Δ, and their corrected means with the covariance of those."""
