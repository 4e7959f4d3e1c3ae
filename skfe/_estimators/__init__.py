"""One file for each public class or function: its hyperparameters, and the model that they describe."""
