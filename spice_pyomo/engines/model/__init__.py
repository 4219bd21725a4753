"""A grid's Pyomo model, checked and compiled."""
