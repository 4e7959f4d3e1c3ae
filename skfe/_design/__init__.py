"""The design stage: a frame and a formula in, frozen arrays out."""
