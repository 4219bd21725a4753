function mpc = dispatch_v1
% Written by spice-pyomo from ring4.
mpc.version = '2';
mpc.baseMVA = 100;

% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1.1000000005384043	0	110	1	1.1	0.9;
	2	2	30	10	0	0	1	1.0997295265418872	-0.542136983450609	110	1	1.1	0.9;
	3	1	55	20	0	0	1	1.0805908390331014	-2.424366751679572	110	1	1.1	0.9;
	4	1	42	15.75	0	0	1	1.0843991284571453	-1.8188256414632034	110	1	1.1	0.9;
];

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
	1	70.51784404313204	14.579045443669095	100	-100	1.1000000005384043	100	1	200	0;
	2	56.975744795251934	25.593659135537578	60	-60	1.0997295265418872	100	1	90	0;
];

% fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
	1	2	0.01	0.08	0.02	120	0	0	0	0	1	-360	360;
	2	3	0.0125	0.1	0.02	120	0	0	0	0	1	-360	360;
	3	4	0.01125	0.09	0.02	120	0	0	0	0	1	-360	360;
	4	1	0.00875	0.07	0.02	120	0	0	0	0	1	-360	360;
];

% model startup shutdown n, then the coefficients or points
mpc.gencost = [
	2	0	0	3	0.05	20	0;
	2	0	0	3	0.08	18	0;
];

% bus MW MVAr of renewable injections, already subtracted from Pd and Qd above
mpc.forecast = [
	3	15	0;
	4	-2	-0.75;
];

% Pd Qd at the bus of each forecast row, before that subtraction
mpc.forecast_load = [
	70	20;
	40	15;
];
