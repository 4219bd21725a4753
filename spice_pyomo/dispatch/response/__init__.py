"""Rounds in which the optimiser also chooses how the grid answers its errors."""
