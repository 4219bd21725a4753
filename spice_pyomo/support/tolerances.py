"""The tolerances that depend on each other, from the tightest up. Each is a share of a size.

A limit must tolerate what the solvers leave, and an optimum must count as binding where a limit
tolerates it. So a change to one of these may call for a change to those below it.
"""

NEWTON = 1e-10  # the nominal power flow's mismatch, from which everything else starts
IPOPT = 1e-9  # the same on IPOPT, and by how much it may widen an OPF's bounds
SAMPLE = 1e-8  # a Monte Carlo sample's mismatch
STEP = 1e-8  # an expansion's last step, which is still taken and leaves a tenth of itself
CONSTANT = 1e-8  # a standard deviation below this is what those solvers leave
SWITCH = 5e-8  # how far past its limit a generator must be to count as stopped by it
OPTIMUM = 1e-7  # an OPF's mismatch
LIMIT = 1e-6  # how far past a limit is a violation: an optimal dispatch sits exactly on some
BINDING = 1e-5  # how near its limit a value must be to bind
