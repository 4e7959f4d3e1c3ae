"""The estimators: hyperparameters, the three stages in order, labelled attributes, and prediction."""
