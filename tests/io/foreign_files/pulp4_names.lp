\* names *\
Minimize
OBJ: 2 -a - 2 2020-01-01 - 2 2020_buy + 3 3x - A->B + A-B - 3 a*b + 2 a+b
 + age>=65 - b- + 3 x[a-b,c] - 3 x^2
Subject To
min_cal: -a + 2020-01-01 + 2020_buy + 3x + A->B + A-B + a*b + a+b + age>=65
 + b- + x[a-b,c] + x^2 <= 20
x<=5: - 2 2020_buy + A-B = 1
Bounds
 1 <= A->B <= 5
 a+b free
 -inf <= a*b <= 3
 age>=65 = 2
 2 <= 2020-01-01
End
