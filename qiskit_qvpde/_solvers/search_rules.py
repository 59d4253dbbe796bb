"""The numbers that steer the search for a steady state. Steps are relative to the field."""

# A step that ends a search, and one below which it may end for want of progress: for fitters that
# solve a fit outright, and for the others.
CONVERGED_STEP, STALLED_STEP = (1e-9, 1e-7), (1e-4, 3e-3)
# The same under shots, and how often noise may hide a longer step before the search gives up.
STALLED_STEP_IN_NOISE, MOST_NOISE_DOMINATED = 0.15, 10
# A step is progress if it is below this fraction of the shortest so far.
PROGRESS = 0.9
# Below this, a step is rounding, as is a field below this fraction of the largest.
NEGLIGIBLE = 1e-6
# Without noise, those shrink with the fraction by which a field varies, down to this.
LEAST_VARIATION = (1e-3, 3e-2)
# After this many moves that get no shorter, rounding has set the limit, however flat the field.
LONG_STALL = 8
# An analytic function that grows by this factor in one step has been overshot.
OVERSHOT_GROWTH = 30

# Newton's method gives way to relaxation after so many iterations. A sampled linear fit is only
# resumed a few times, until its misfit is this fraction of its noise.
MOST_NEWTON_ITERATIONS, MOST_RESUMED_FITS, MET_WITHIN_NOISE = 50, 5, 1 / 3
# The step length aims at this nonlinearity, and changes by at most these factors (Deuflhard).
TARGET_NONLINEARITY, DEEPEST_CUT, FASTEST_REGROWTH = 0.5, 0.1, 4
# The first steps may overshoot by far. After them, a step that must be this short has met a fold.
EARLY_ITERATIONS, LEAST_STEP_LENGTH, FOLD_STEP_LENGTH = 10, 1e-4, 5e-3

# The shift is the inverse of the fictitious time's step. An iteration divides it by at most one
# factor and multiplies it by at most another, which is also what a retry does.
FASTEST_FALL, FASTEST_RISE = 3.0, 4
# It falls by this factor at least, while the step is shorter than the same fraction of the field.
SLOWEST_FALL = 0.9
# It stops falling once the residual grows by the first factor, and rises past the second.
GROWTH_THAT_HOLDS, GROWTH_THAT_RAISES = 1.2, 1.35
# A move is taken again, at most so often, if a normed state turns this far or the residual grows by
# this factor, unless the move is short.
MOST_RETRIES, WILD_STEP, WILD_GROWTH, SHORT_STEP = 2, 0.8, 3, 0.03
# Steps that shrink by this ratio need no smaller shift.
FAST_CONVERGENCE = 0.01
# Past a fold, the shift holds at this fraction of the first while steps this long shrink slower.
FOLD_SHIFT, FOLD_STEP, FOLD_RATIO = 0.05, 0.01, 0.8
# Short steps show convergence only once the shift is this fraction of the first.
SETTLED_SHIFT = 0.1
# The least shift: exactly; under shots, over the first; with an eigenvalue, over the kinetic rate,
# and over the eigenvalue's scatter. Within a factor of it, the shift counts as down.
LEAST_SHIFT, LEAST_SAMPLED_SHIFT, LEAST_KINETIC_SHIFT, SHIFT_OVER_SCATTER = 1e-7, 0.03, 0.3, 10
NEAR_LEAST_SHIFT = 1.5
# A search has stalled after this many iterations at the least shift without progress.
MOST_STALE = 12
# It has run away once the field has grown by one factor, or the shift by another: before and after
# a fold.
RUNAWAY_SIZE, RUNAWAY_SHIFT = 30, (3e3, 30)
# The steps that remain are taken to sum to at most this many times the last.
LONGEST_TAIL = 10

# The first shift exceeds the kinetic rate by this fraction of the eigenvalue's lower bound.
BOUND_MARGIN = 0.05
# The weight of what is added to a start, to overlap the ground state: to a state, or to a formula.
SEED_OF_STATE, SEED_OF_FORMULA = 0.02, 0.3
# A start of one sign is this many times as symmetric as lopsided: enough to leave a symmetric
# saddle, and too little to outweigh a tilt of the potential.
SYMMETRIC_PART = 50
# The iterations that a sampled search averages over: without an eigenvalue, and with one.
AVERAGED = (4, 10)
# An average starts again if its halves differ by this many standard errors.
DRIFT_SIGMAS = 4
