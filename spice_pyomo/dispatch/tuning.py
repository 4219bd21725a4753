"""The constants of the loop and of its OPF, each with its reason.

For each heuristic, tests/dispatch/test_*tuning.py has a case that fails without it, and
`benchmarks.heuristics` takes it out on the public cases.
"""

import math
from typing import Any

# Samples. They are Sobol points: at least the first number, and enough that the second lie beyond
# δ. A joint δ is shared among limits, and so takes the third number times as many.
POINTS, TAIL_POINTS, JOINT_POINTS = 2**14, 100, 4
# The first margins need only be rough, and saturated samples are dear: one in so many serves.
FIRST_ROUND = 8
# Most limits of a large grid are far off. One sample in PILOT serves for those that are further
# than PILOT_REACH times their margin and deviation, on a grid of more than FEW_LIMITS.
PILOT, PILOT_REACH, FEW_LIMITS = 16, 2.0, 300
# An expansion's error at the edge of a limit's failures can make its rate anything. So true power
# flows check each limit within so many deviations of its reach, at so many samples.
CHECKED_REACH, CHECKED_SAMPLES = 0.2, 3

# Margins. A binding one may exceed its need by this many deviations, or 0.4 points of a 5% risk.
NEEDLESS = 0.04
# Margins move a little with each dispatch, so rounds that aim at the limit itself creep up to it
# from outside. A measure other than the quantile aims this many deviations further.
CUSHION = 0.01
# A flow is limited through its square, so a margin must leave this share of the rating.
LEAST_RATING = 0.01
# A lack of room that keeps this share of its size over a round is not going away.
STUCK = 0.8
# Margins that still change by this share of what they did two rounds before are cycling.
CYCLING = 0.8
# Where units come off their limits, a margin's need can grow as fast as the margin. One that
# twice falls short by this share of the last time takes strides that grow by the second number.
CREEPING, STRIDE = 0.5, 4

# A joint risk. Prices share it out in so many rounds; after that, new weights would keep moving
# the target. The rounds go on until they use this share of δ.
PRICED_ROUNDS, ENOUGH = 2, 0.93
# A margin that is fitted to samples fails more often on fresh ones, by so many samples.
EDGE = 1

# The OPF. IPOPT's time grows with its constraints, so a branch's limits join only once it comes
# this near: a solve with the violated ones alone would next pass those.
NEAR_RATING, NEAR_ANGLE = 0.8, math.radians(2)
# A solve is cut short once its violation and its barrier are below the first number, and a limit
# that it lacks is passed by the factor. The sooner that is, the less of its work is lost.
NEAR_END, CLEARLY = 1.0, 1.02
# A round starts from the last one's multipliers, which IPOPT's defaults would throw away.
WARM: dict[str, Any] = {"mu_init": 1e-4} | {
    f"warm_start_{name}_push": 1e-5 for name in ("bound", "slack_bound", "mult_bound")
}
# It starts nearer still once most periods of a day are settled, or outages barely pass a limit.
WARMER: dict[str, Any] = {name: value / 100 for name, value in WARM.items()}

# The diagnosis. A per unit of voltage or angle moves far more power than one, so easing it counts
# this many times. Otherwise voltages would share the blame for every overload.
STIFF = 10.0
# A limit at which a unit stops has no margin, and so is not blamed for a lack of room.
HARD_STOPS = True

# Outages. Few of them matter, so a round adds rows for each limit's worst few outages, and for each
# outage's worst few limits.
WORST_OUTAGES, WORST_LIMITS = 3, 8
# A row's slopes are not exact, so it aims inside its limit by this share of the excess, kept
# between so many sizes. That grows by the last factor with each round in which the rows miss.
OVERSHOOT, OUTAGE_CUSHION, GROWTH = 0.1, (2e-4, 5e-3), 2
# Kept rows are eased while they cost more than this share of the objective: so many times since
# an outage last got its first row.
EASINGS, NEEDLESS_COST = 3, 1e-4
# IPOPT's multipliers mislead it once a limit is passed by this many sizes.
FAR = 0.01
# A row gives way at this multiple of the price of power, and a voltage at STIFF times that.
PENALTY = 100.0
# IPOPT's step misses each equation by this number times its multiplier's change. With the default,
# the multipliers of rows that give way keep it from ever meeting the equations.
PENALISED: dict[str, Any] = {"jacobian_regularization_value": 1e-12}
# Outages are set aside together if their shortfalls lie within this factor of the largest.
TOGETHER = 4
# A shortfall below this share of the excess may be no more than the error of the slopes.
NEARLY = 0.1
# Rows that miss for so many rounds are at the edge of what can be had. The rounds without
# uncertainty end after the second number, which that keeps them from reaching.
PATIENCE, ROUNDS = 10, 1000
# An outage's samples. So many true power flows bound those of one that is far from its limits.
FEW_PROBES = 8
# Estimated samples serve if their error varies by less than this share of a near limit's deviation,
# or by a harmless number of sizes, among so many true power flows at its reach.
ROUGH, HARMLESS, EDGE_SAMPLES = 0.05, 2e-3, 8
# Where a probe has no power flow, true ones count the samples that have none: so many that δ of
# them are the first number. They are dear, so the second number do if the third share of them fail.
COLLAPSES, FEW_COLLAPSES, COLLAPSED = 20, 64, 0.25

# Shares as decisions. A limit's margin follows them once its aim comes within so many deviations.
CONE_REACH = 2.0
# A deviation has this share of its size added in quadrature, so that it has a slope at zero.
CONE_FLOOR = 0.02
# So many idle units join the OPF in a round, if with the whole share each would save the second
# number times what the margins cost.
NEW_SHARES, WORTHWHILE = 20, 0.1
# After so many rounds the shares stay, since two optima that are alike could take turns for ever.
FREE_ROUNDS = 8
# With outages, each unit keeps this much of its first share, to step in when the others are spent.
BACKUP = 1e-3
