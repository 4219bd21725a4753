"""Load areas: which bus is in which, and the uncertainty that they make."""
