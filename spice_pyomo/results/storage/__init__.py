"""Saved expansions."""
