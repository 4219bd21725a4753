"""The columns of the case matrices under MATPOWER's names, counted from 0."""

# Bus types
PQ, PV, REF, NONE = 1, 2, 3, 4

# bus
BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
LAM_P, LAM_Q, MU_VMAX, MU_VMIN = range(13, 17)

# gen
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
PC1, PC2, QC1MIN, QC1MAX, QC2MIN, QC2MAX, RAMP_AGC, RAMP_10, RAMP_30, RAMP_Q, APF = range(10, 21)
MU_PMAX, MU_PMIN, MU_QMAX, MU_QMIN = range(21, 25)

# branch
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
ANGMIN, ANGMAX, PF, QF, PT, QT, MU_SF, MU_ST, MU_ANGMIN, MU_ANGMAX = range(11, 21)
# pandapower's: charging conductance, and what the to end has more than the from end
BR_R_ASYM, BR_X_ASYM, BR_G, BR_G_ASYM, BR_B_ASYM = range(21, 26)

# Cost models
PW_LINEAR, POLYNOMIAL = 1, 2

# gencost
MODEL, STARTUP, SHUTDOWN, NCOST, COST = range(5)

# dcline, after F_BUS and T_BUS. The prefix sets them apart from the branch columns.
DC_STATUS, DC_PF, DC_PT, DC_QF, DC_QT = range(2, 7)
DC_VF, DC_VT, DC_PMIN, DC_PMAX, QMINF, QMAXF, QMINT, QMAXT, LOSS0, LOSS1 = range(7, 17)

# forecast, and fixed_injection
FORECAST_BUS, FORECAST_P, FORECAST_Q = range(3)

# participation
GENERATOR, FACTOR = range(2)

# emergency_voltage
EMERGENCY_BUS, EMERGENCY_VMAX, EMERGENCY_VMIN = range(3)

# current_rating
RATED_BRANCH, RATED_F_BUS, RATED_T_BUS, FROM_FACTOR, TO_FACTOR = range(5)

# zip_load
LOAD_BUS, P_CURRENT, P_IMPEDANCE, Q_CURRENT, Q_IMPEDANCE = range(5)

# remote_control
PLANT_BUS, REGULATED_BUS, Q_SHARE, Q_OFFSET = range(4)

# voltage_schedule, after PLANT_BUS
STORED_VG, SCHEDULED_VG = 1, 2

# dc_converter, after GENERATOR
DC_LINE = 1

# Controls
TAP_BY_VOLTAGE, TAP_BY_MVAR, SHIFT_BY_MW, SHUNT_BY_VOLTAGE = 1, 2, 3, 4

# control_band
CONTROL, DEVICE, WATCHED_BUS, BAND_MIN, BAND_MAX = range(5)

# plant_setting, after PLANT_BUS
PLANT_NUMBER, OUTPUT_SHARE, PLANT_MVAR = 1, 2, 3
