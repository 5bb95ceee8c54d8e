function mpc = grid
% An invented 380 kV grid. Wind on the coast and sun in the south compete with coal and gas near the cities.
mpc.version = '2';
mpc.baseMVA = 100;

%  bus type    Pd   Qd  Gs  Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    1   2    150   30   0   0   1   1  0   380    1  1.10 0.90;
    2   1    500  100   0   0   1   1  0   380    1  1.10 0.90;
    3   3    400   80   0   0   1   1  0   380    1  1.10 0.90;
    4   2   1300  260   0   0   1   1  0   380    1  1.10 0.90;
    5   2    350   70   0   0   1   1  0   380    1  1.10 0.90;
];
mpc.bus_name = {'Coast'; 'Harbour'; 'Colliery'; 'Capital'; 'Plains'};

%  bus   Pg Qg Qmax Qmin   Vg mBase status Pmax Pmin
mpc.gen = [
    3  1000  0  700 -500 1.03   100      1 1300    0;
    4   700  0  900 -500 1.03   100      1 1900    0;
    1  1000  0  600 -600 1.03   100      1 2600    0;
    5     0  0  400 -400 1.03   100      1 1200    0;
];
mpc.gen_name = {'Coal'; 'Gas'; 'Wind'; 'Sun'};

% Linear costs, per MWh
mpc.gencost = [
    2 0 0 2 70 0;
    2 0 0 2 95 0;
    2 0 0 2  0 0;
    2 0 0 2  0 0;
];

%  from to      r      x    b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
    1   2  0.0017 0.0140 0.45   700     0     0     0     0      1   -360    360;
    1   3  0.0037 0.0310 1.00   700     0     0     0     0      1   -360    360;
    2   3  0.0025 0.0210 0.70   700     0     0     0     0      1   -360    360;
    2   4  0.0042 0.0350 1.15   700     0     0     0     0      1   -360    360;
    3   4  0.0023 0.0190 0.60   700     0     0     0     0      1   -360    360;
    3   5  0.0033 0.0280 0.90   700     0     0     0     0      1   -360    360;
    4   5  0.0021 0.0170 0.55   700     0     0     0     0      1   -360    360;
];
