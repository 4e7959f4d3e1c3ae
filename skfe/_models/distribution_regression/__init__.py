"""Distribution regression: a binary model at each threshold of a numeric outcome, and what follows from them."""
