"""The two engines: what each does with a power flow and its projections."""
