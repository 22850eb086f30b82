Minimize
 cost: + 1.0 x + 2.0 Constant + 10.0
Subject To
Bounds
 0.0 <= x <= 4.0
 Constant = 1.0
End
