"""Generators that stop at their limits."""
