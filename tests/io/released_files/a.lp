\Problem name: old plan
\ gordax: column ["cl_", "cl\u00e9"]
\ gordax: row ["cap_range", "cap:range"]
Maximize
 gain: - 1.0 cl_ + 0.3333333333333333 $y + 0.0 RHS + [ - 2.0 cl_^2 - 1.0 cl_ * $y
   - 1.0 $y^2 ] / 2 - 2.5
Subject To
 total: + 1.0 cl_ + 2e-09 $y + 30000000.0 RHS = 4.0
 cap: - 0.6 cl_ - 0.3 $y <= 1.0
 cap_range: + 0.6 cl_ + 0.3 $y <= 2.0
 r2: - 0.3 cl_ + 0.29999999999999993 RHS <= 3.0
Bounds
 -inf <= cl_ <= -2.0
 RHS = 1.5
End
