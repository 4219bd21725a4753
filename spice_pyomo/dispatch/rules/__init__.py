"""Margin rules: from a dispatch's samples to how far each limit must move in."""
