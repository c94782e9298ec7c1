"""The optimum of many small choices under a few shared rows, by pricing those rows.

1. `structure` splits a form into the choices and a small convex side, which the rows join.
2. `newton` finds the rows' prices, with each choice smoothed, on samples that grow to all choices.
3. `recovery` fixes the choices that are clear at those prices, and solves for the others.
4. `method` certifies that point, by feasibility and the dual function with the sets' own oracles.
"""
