\ Model names
\ LP format - for model browsing. Use MPS format to capture full model detail.
Minimize
  A-B - 2 2020_buy + 3 3x - A->B + 2 a+b - 3 a*b + age>=65 - 2 2020-01-01
   + 3 x[a-b,c] - b- + 2 -a - 3 x^2 + 10 Constant
Subject To
 min-cal: A-B + 2020_buy + 3x + A->B + a+b + a*b + age>=65 + 2020-01-01
   + x[a-b,c] + b- + -a + x^2 <= 20
 x<=5: A-B - 2 2020_buy = 1
Bounds
\ Note: variable lower bounds are 0 unless specified otherwise
 1 <= A->B <= 5
 a+b free
 -infinity <= a*b <= 3
 age>=65 = 2
 2020-01-01 >= 2
 Constant = 1
End
