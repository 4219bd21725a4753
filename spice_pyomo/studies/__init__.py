"""The studies that users run: power flow, SPICE, Monte Carlo, OPF, chance constraints, sweeps."""
