OBJSENSE
 MAX
NAME          plan
ROWS
 N  OBJ
 L  cap
COLUMNS
    x         cap        1.000000000000e0
    x         OBJ        3.000000000000e0
    y         cap        1.000000000000e0
    y         OBJ        2.000000000000e0
RHS
    RHS       cap        4.000000000000e0
BOUNDS
 UP BND       x          3.000000000000e0
 LO BND       y          5.000000000000e-1
 UP BND       y          3.000000000000e0
ENDATA
