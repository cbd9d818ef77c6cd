"""The tolerances by which a solver's point is judged.

"Relative" means over the size of a row's terms. "Scaled" means in the units that a solver sees, where
each variable, and the largest derivative of each row, is about one.
"""

# A row or bound this close to its limit binds (relative). Interior-point solvers stop about 1e-9 short
# of a limit that has a price, and much further from one that has none.
ACTIVE = 1e-6

# A point that breaks no row by more than this is feasible (relative). It is ten times what Ipopt is asked
# for when it solves roughly.
FEASIBLE = 1e-6

# A point is stationary if no unit step gains more than this, to first order (scaled, for an objective
# whose derivatives are about one). A solver that has converged leaves 1e-9 to 1e-6.
STATIONARY = 1e-4

# Two numbers that should be equal, and come from different sums, agree to this (relative).
ROUNDING = 1e-12

# A limit this near may be the one that a solver was approaching when it stopped (scaled).
NEAR = 1e-3

# A limit this near may hold the point back, and so may have a multiplier (scaled).
TOUCHING = 1e-5

# A slack below this share of a limit counts as none. Ipopt moves a limit by about a fifth of it.
LIMIT_DRIFT = 1e-11

# A derivative above this comes from a root at zero, and its tangent says nothing a step away (scaled).
STEEP = 1e5

# The feasibility and optimality tolerance of our own linear programs: the least that HiGHS accepts.
LINEAR_PROGRAM = 1e-10
