"""What a step should achieve: to go further down the central path, or to get onto it."""

from typing import NamedTuple

import jax.numpy as jnp

from ...shapes import Flag, Scalar


class Target(NamedTuple):
    is_centring: Flag | bool
    """Whether to hold `τ`, and take a Newton step to the central point at `mu`."""
    mu: Scalar
    """That `μ`; when following the path, the least that the step may aim at."""
    tolerance: Scalar
    """The relative residual that is good enough; zero asks for round-off."""

    @staticmethod
    def following(least_mu: Scalar, tolerance: Scalar) -> "Target":
        """Mehrotra's step down the path."""
        return Target(jnp.array(False), least_mu, tolerance)

    @staticmethod
    def aligned(mu: Scalar, tolerance: Scalar) -> "Target":
        """The central point at `mu`, with the residuals as they are."""
        return Target(jnp.array(True), mu, tolerance)

    @staticmethod
    def feasible(mu: Scalar) -> "Target":
        """The central point at `mu`, with no residual left."""
        return Target(jnp.array(True), mu, jnp.zeros_like(mu))

    @property
    def may_be_centring(self) -> bool:
        """If not, the work of centring is not even traced."""
        return self.is_centring is not False

    @property
    def residual_share(self) -> Scalar:
        """The share of the residuals that a centring step removes: all, or none."""
        return (self.tolerance == 0).astype(self.tolerance.dtype)

    def least_sigma(self, mu: Scalar) -> Scalar:
        """The least share of the present `mu` that a step down the path may aim at."""
        return jnp.minimum(self.mu / mu, 1)


class Aim(NamedTuple):
    """What a direction should achieve, and how far it may be followed."""

    mu: Scalar | float
    """That of the central point which it aims at."""
    residual_share: Scalar | float
    """The share of the residuals that it removes."""
    fraction: Scalar | float
    """The share of the way to the boundary that a step may go."""
