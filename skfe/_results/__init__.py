"""What a fit leaves, and all that is done with it: predictions, reports, and the saved format."""
