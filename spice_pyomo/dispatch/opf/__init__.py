"""The OPF that each round solves."""
