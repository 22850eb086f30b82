*SENSE:Maximize
NAME          plan
ROWS
 N  OBJ
 L  cap
COLUMNS
    x         cap        1.000000000000e+00
    x         OBJ        3.000000000000e+00
    y         cap        1.000000000000e+00
    y         OBJ        2.000000000000e+00
RHS
    RHS       cap        4.000000000000e+00
BOUNDS
 UP BND       x          3.000000000000e+00
 LO BND       y          5.000000000000e-01
 UP BND       y          3.000000000000e+00
ENDATA
