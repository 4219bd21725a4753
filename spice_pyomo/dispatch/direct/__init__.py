"""The direct method: one optimisation over the expansion's coefficients."""
