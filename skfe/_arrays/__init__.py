"""The frozen arrays that the design hands to the numerical stages."""
