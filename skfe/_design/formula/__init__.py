"""Turns the text of a formula into terms, and the terms into a recipe for the columns."""
