"""Every tuning number of the default iteration, with its reason.

`eps` is the rounding error of the arithmetic. Sizes are those of the scaled program. The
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
ROUNDING = 8
"""A sum is usually wrong by less than this many `eps` of its terms."""
CLEAR = 100
"""A sum of more than this many `eps` of its terms is surely not rounding."""
MODERATE = 30
"""A dual, a slack or a sum within this multiple of its data is of ordinary size. So is
a misalignment of `s` and `z` within this multiple of the rounding of `sᵀz`."""
FAR_BOUND = 100
"""A slack of this many times the largest entry of `x` says nothing of the problem's size.
With no other slack to go by, that size is taken to be as many times less than `x`."""
FAR_ORIGIN = 1000
"""Float32 arithmetic cannot resolve a problem that is more times smaller than its `x`."""
NOISE = 1e-10
"""A datum below this share of its unit is taken for noise, and sets no scale."""

# When a point is a certificate

SHARP = 0.75
"""A certificate ends a run once its defect is below `eps` to this power: 2e-12."""
LOOSE = 0.44
"""Or, if the run has stalled far from any solution, to this power: 1e-7."""
ROUGH = 1e-2
"""A ray with a defect below this is worth a run of its own."""
PROOF = 10
"""A certificate's margin must be this multiple of all that its defects could explain."""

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
"""The most proximity to the central path that a step may leave. At 1, `z` may be outside."""
TRIALS = 16
"""A cone that is known only by its barrier is tried at this many step lengths."""
SHORTEST = 1e-3
"""The last of them, as a share of the first."""
OVERSHOOT = 0.3
"""On curved cones a step aims no lower than this share of the `μ` that should meet the
tolerance. Nearer to the boundary, rounding would cost the derivative digits."""
ALIGNED = 1e-3
"""Beyond this proximity, the misalignment of `s` and `z` rules the error in `x`."""

# The regularisation

RELAXATION = 0.4
"""A row is relaxed by at most this share of its tolerance, so that it still passes."""
CAP = 0.72
"""No slack counts as less than `eps` to this power of its row's terms. That is the error
which the cap leaves, and `eps` over it is what rounding takes from the other rows."""
SINGULAR = 2
"""The variables' matrix is shifted by this many `eps` of its diagonal, to be definite."""
DEPENDENT = 16
"""That of the equalities by more, since rounding moves dependent duals by its inverse."""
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
"""Or after this many rounds."""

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
"""A warm start's `μ` is at least this share of its residual, or its steps would jam."""
LEAST_MU = 2 / 3
"""And at least `eps` to this power, so that rounding leaves its slacks inside."""
WORTH = 0.3
"""A guess must leave less than this share of a cold start's residual."""
