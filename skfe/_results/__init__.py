"""The typed record of a fit, which every model gives and every report reads."""
