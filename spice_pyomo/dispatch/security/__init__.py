"""Outages in the loop: their states at each dispatch, and their rows in the OPF."""
