"""Difference in differences with staggered adoption: a term for each treated cell, and means of their effects."""
