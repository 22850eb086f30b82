"""Every tuning number of the default iteration, with its reason.

`eps` is the rounding error of the arithmetic. Sizes are those of the scaled program. The
terms of an equation are the sum of the magnitudes in it, such as `|bᵢ| + Σⱼ|aᵢⱼxⱼ|`. The
scaling, the derivative and the factorisations keep their own numbers beside their code.
"""

# When a point is a solution

DOUBLE_TOLERANCE = 1e-8
"""The default `rtol` and `atol` for float64 data: half of their digits."""
MIXED_TOLERANCE = 1e-6
"""For float32 data in float64 arithmetic: just above what their rounding can leave."""
SINGLE_TOLERANCE = 1e-4
"""In float32 arithmetic: about the least that its Newton systems deliver."""
FORWARD = 10
"""The error in `x` may be this multiple of the tolerance, since it is known only for the
iterate before the last. Float32 arithmetic that stalls may leave that multiple again."""
EDGE_ERROR = 0.002
"""In float32 arithmetic, a run is `inaccurate` if its `edge_error` is above this. The
true error can be twenty times that estimate."""
STIFF = 10
"""A barrier that is this many times as stiff as the cost hides it from Newton's step."""
ROUNDING = 8
"""The rounding error of a sum `Σaᵢ` is usually below `ROUNDING · eps · Σ|aᵢ|`."""
CLEAR = 100
"""A sum with `|Σaᵢ| > CLEAR · eps · Σ|aᵢ|` is too large to be rounding error."""
MODERATE = 30
"""A dual, a slack or a sum within this multiple of its data is of ordinary size. So is
a misalignment of `s` and `z` within this multiple of the rounding of `sᵀz`."""
FAR_BOUND = 100
"""A slack of this many times the largest entry of `x` says nothing of the problem's size.
With no other slack to go by, that size is taken to be as many times less than `x`."""
FAR_ORIGIN = 1000
"""Float32 arithmetic cannot resolve distances between constraints that are below
`max|x| / FAR_ORIGIN`."""
SETTLED = 1e-2
"""A column with a cost and no curvature must balance to this share of its own terms, however
small they are. Otherwise its variable may yet go far, or without limit."""
COARSEST_GAP = 1e-4
"""The rounding of `sᵀz` excuses a gap of at most this share of the cost."""
NOISE = 1e-10
"""A datum below this fraction of its equation's unit is treated as noise, and is ignored
when scales are chosen."""

# When a point is a certificate

SHARP = 0.75
"""A certificate ends a run once the relative error in its equations, its defect, is below
`eps**SHARP`. In float64 that is 2e-12."""
LOOSE = 1e-9
"""If the run has stalled far from any solution, a defect below this is enough, or one that
the rounding of the data explains."""
SUSPECT = 0.44
"""A point is tried as a certificate once its defect, beside its margin, is below
`eps**SUSPECT`. In float64 that is 1e-7."""
VANISHING = 0.75
"""A ray is taken to leave a curved cone alone if its rows there cancel to this power of
the suspect's defect. That is looser, since those rows settle more slowly."""
COUPLING = 4
"""A variable of a curved cone is no part of a ray if it is within this multiple of the
geometric mean of the ray and the constants."""
PROJECTIONS = 2
"""How often a certificate is projected on its equations, and rounded again."""
PROJECTION_STEPS = 50
"""The most steps of conjugate gradients in one projection."""
ROUGH = 1e-2
"""An approximate ray with a defect below this starts the phase `RAY`, which refines it."""
PROOF = 10
"""A certificate's margin, `−(bᵀy + hᵀz)` or `−cᵀx`, must be this many times as large as
what the errors in its equations could produce."""

# When a run has stalled

GAIN = 0.9
"""An error has fallen if it is below this share of its least value so far."""
PATIENCE = 6
"""Steps with no such fall that end a run near a solution. Far from one, errors may rise
while the iterate finds its size, and a run gets the square of this. It also limits the
steps that sharpen a certificate, and those that end on the exact gap."""
NEAR = 100
"""An error within this multiple of the tolerance is near a solution. A derivative may be
off by so much, and a direction's own error must be as many times below the tolerance."""
TRAVEL = 4
"""If the gap of a feasible point grows by this factor in a step, a small cost may be carrying
it far away, and the run has not stalled."""
RETRY = 16
"""A failed factorisation multiplies the regularisation by this, and a good one halves it."""

# The step

CENTRING_POWER = 2.5
"""Mehrotra's `σ = (1 − α)ᵖ` for the affine step length `α`. His 3 takes more steps."""
MARGIN = 0.01
"""A step stops this share short of the boundary. On the orthant the share follows `1 − α`
down to its square, which makes the last steps superlinear."""
CURVED_MARGIN = 0.2
"""Near a curved boundary the next steps are short, so `(1 − α)²` times this is added."""
SHORT = 0.1
"""A step below this length is blocked. A centring step keeps this share as its margin."""
TRUSTED = 0.6
"""The second-order term is that of a full step, so it is damped after one shorter than
this. While centring, it is also cut down to this size in the local norm."""
COSTLY = 64
"""From this many variables, a factorisation costs more than one more corrector."""
WIDTH = 0.95
"""The largest distance from the central path, in the local norm, at which a step may end.
From 1 up, `z` may be outside the dual cone."""
SINGLE_WIDTH = 0.7
"""That distance in float32 arithmetic. The scaling matrix is singular at 1, and near the
boundary its rounding takes up much of the rest."""
TRIALS = 16
"""A cone that is known only by its barrier is tried at this many step lengths."""
SHORTEST = 1e-3
"""The shortest of those step lengths, as a fraction of the longest."""
OVERSHOOT = 0.3
"""On curved cones a step aims no lower than this share of the `μ` that should meet the
tolerance. Nearer to the boundary, rounding would cost the derivative digits."""
ALIGNED = 1e-3
"""Beyond this proximity, the misalignment of `s` and `z` rules the error in `x`."""

# The regularisation

RELAXATION = 0.4
"""A row is relaxed by at most this share of its tolerance, so that it still passes."""
CAP = 0.72
"""In a weight `z/s`, the slack counts as at least `eps**CAP` times its row's terms. That
leaves a relative error of `eps**CAP` in the row, and rounding then costs the other rows
`eps**(1 − CAP)`."""
SINGULAR = 2
"""The primal regularisation `ρ`, in `eps` times the diagonal of the reduced matrix `M`. It
makes `M` positive definite."""
DEPENDENT = 16
"""The dual regularisation `δ`, in `eps` times the diagonal of `AM⁻¹Aᵀ`. It is larger, since
the duals of dependent equalities move by the rounding error divided by `δ`."""
FIRM = 0.5
"""A two-sided row with equal limits has `δ` at `eps` to this power. A smaller one would
round away the small weights along a linear program's optimal face."""
LEAST_PIVOT = 0.65
"""A sparse factor's pivot is at least `eps` to this power of its column's weight. Its
inverse enters those of the equalities, where it must leave digits for the others."""
HOST_DELTA = 1e-11
"""The host's factorisation undoes its own shifts, so dependent duals need this `δ`."""
INEXACT = 1e-4
"""Iterative refinement of a large system ends at this share of the residuals."""
REFINEMENTS = 6
"""The largest number of rounds of iterative refinement."""

# The point with an exact gap

APPROACH = 10
"""Centring starts at this multiple of the final `μ`, where Newton's method is near."""
CLOSE = 0.3
"""A Newton step below this in the local norm, such as `|ds|/s`, leaves its point nearly
as it is: well inside Dikin's ellipsoid."""
CLIMB = 30
"""A full centring step may raise `μ` by this multiple of itself."""
CENTRING_STEPS = 50
"""With an interior, centring needs fewer steps than this."""

# Warm starts

LEAST_ROOM = 0.003
"""A warm start has `μ ≥ LEAST_ROOM · residual`. Any nearer to the boundary, its steps would
be very short."""
LEAST_MU = 2 / 3
"""A warm start also has `μ ≥ eps**LEAST_MU`, so that rounding cannot put its slacks outside
the cones."""
WORTH = 0.3
"""A guess is used only if its residual is below this fraction of a cold start's."""
