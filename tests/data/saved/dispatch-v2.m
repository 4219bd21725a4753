function mpc = dispatch_v2
% Written by spice-pyomo from ring4.
mpc.version = '2';
mpc.baseMVA = 100;

% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
	1	3	5	-1	0	0	1	1.100000000525893	0	110	1	1.1	0.9;
	2	2	30	10	0	0	1	1.099316311163324	-0.49454749188306296	110	1	1.1	0.9;
	3	1	50.49166666666667	18	0	0	1	1.0825585795914454	-2.10982477074974	110	1	1.1	0.9;
	4	1	29.858333333333334	15	0	0	1	1.0862043081818857	-1.4525095607830834	110	1	1.1	0.9;
];

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
	1	63.366210234332364	12.515572215474306	100	-100	1.100000000525893	100	1	200	0;
	2	52.46106441846453	22.79468800462935	60	-60	1.099316311163324	100	1	90	0;
];

% fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
	1	2	0.01	0.08	0.02	120	0	0	0	0	1	-360	360	0	0	0	0	0	0	0	0;
	2	3	0.0125	0.1	0.02	120	0	0	0	0	1	-360	360	0	0	0	0	0	0	0	0;
	3	4	0.01125	0.09	0.02	120	0	0	0	0	1	-360	360	0	0	0	0	0	0	0	0;
	4	1	0.00875	0.07	0.02	120	0	0	0	0	1	-360	360	0	0	0	0	0	0	0	0;
];

% per branch, as in pandapower; MATPOWER does not use it
mpc.branch_g = [
	0.001;
	0;
	0;
	0;
];

% model startup shutdown n, then the coefficients or points
mpc.gencost = [
	2	0	0	3	0.05	20	0;
	2	0	0	3	0.08	18	0;
];

% fbus tbus status Pf Pt Qf Qt Vf Vt Pmin Pmax QminF QmaxF QminT QmaxT loss0 loss1
mpc.dcline = [
	1	3	0	5	4.9	1	2	1	1	0	10	-5	5	-5	5	0.1	0;
];

% status of each DC line; off above, as its injections are in Pd and Qd
mpc.dcline_status = [
	1;
];

% bus, its Pd Qd without DC lines, and the MW MVAr that they inject
mpc.dcline_load = [
	1	0	0	-5	1;
	3	55.391666666666666	20	4.9	2;
];

% bus MW MVAr of renewable injections, already subtracted from Pd and Qd above
mpc.forecast = [
	3	14.608333333333334	0;
	4	10.141666666666667	0;
];

% Pd Qd at the bus of each forecast row, before that subtraction
mpc.forecast_load = [
	70	20;
	40	15;
];

mpc.bus_name = {
	'A';
	'B';
	'C''s';
	'D';
};
