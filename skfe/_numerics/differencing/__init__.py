"""Approximate functional differencing: moments of a short panel that hardly depend on the unit effects."""
