NAME          old plan
OBJSENSE
    MAX
ROWS
 N  gain
 E  total
 L  cap
 L  r2
COLUMNS
    use x     gain              -1.0
    use x     total              1.0
    use x     cap               -0.6
    use x     r2                -0.3
    $y        gain      0.3333333333333333
    $y        total            2e-09
    $y        cap               -0.3
    RHS       total       30000000.0
    RHS       r2        0.29999999999999993
RHS
    RHS       gain               2.5
    RHS       total              4.0
    RHS       cap                1.0
    RHS       r2                 3.0
RANGES
    RANGE     cap                3.0
BOUNDS
 MI BOUND     use x
 UP BOUND     use x             -2.0
 FX BOUND     RHS                1.5
ENDATA
