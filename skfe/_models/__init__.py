"""A design and resolved hyperparameters in, results out: the numerical stages in order, for each kind of model."""
