"""The chance-constrained optimal power flow."""
