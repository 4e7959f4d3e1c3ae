"""Arrays and a family in, the maximum of the likelihood out."""
