function mpc = grid
% An invented 230 kV grid. Hydro in the north and gas at the port feed two towns and a mine that hangs on one line.
% A wind farm is to be connected at Cape.
mpc.version = '2';
mpc.baseMVA = 100;

%  bus type   Pd  Qd  Gs  Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    1   3      0   0   0   0   1   1  0   230    1  1.08 0.92;
    2   1     90  18   0   0   1   1  0   230    1  1.08 0.92;
    3   1    260  52   0   0   1   1  0   230    1  1.08 0.92;
    4   2    110  22   0   0   1   1  0   230    1  1.08 0.92;
    5   1     80  16   0   0   1   1  0   230    1  1.08 0.92;
    6   2      0   0   0   0   1   1  0   230    1  1.08 0.92;
];
mpc.bus_name = {'Dam'; 'Millford'; 'Capital'; 'Port'; 'Mine'; 'Cape'};

%  bus  Pg Qg Qmax Qmin   Vg mBase status Pmax Pmin
mpc.gen = [
    1  360  0  300 -200 1.04   100      1  560    0;
    4  180  0  200 -120 1.03   100      1  260    0;
    6    0  0   80  -80 1.03   100      1  200    0;
];

%  from to     r     x    b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
    1   2  0.008 0.060 0.12   250   300   300     0     0      1   -360    360;
    1   2  0.008 0.060 0.12   250   300   300     0     0      1   -360    360;
    2   3  0.007 0.050 0.10   200   240   240     0     0      1   -360    360;
    1   3  0.014 0.110 0.22   200   240   240     0     0      1   -360    360;
    3   4  0.005 0.040 0.08   200   240   240     0     0      1   -360    360;
    2   5  0.009 0.070 0.14   150   180   180     0     0      1   -360    360;
];
