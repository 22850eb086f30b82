"""A small cone of each public kind."""

import jax.numpy as jnp
import numpy as np

import gordax as gx


def every_cone():
    return [
        gx.Nonnegative(2),
        gx.SecondOrder(3),
        gx.RotatedSecondOrder(3),
        gx.PSD(2),
        gx.HermitianPSD(2),
        gx.Exponential(),
        gx.AsymmetricExponential(),
        gx.Power(0.3),
        gx.AsymmetricPower(0.3),
        gx.GeneralisedPower([0.3, 0.7], 2),
        gx.GeometricMean(2),
        gx.RelativeEntropy(1),
        gx.LogDeterminant(2),
        gx.SpectralNorm(2, 2),
        gx.QuantumEntropy(2),
        gx.QuantumRelativeEntropy(2),
        gx.Hyperbolic(jnp.prod, np.ones(2)),
        gx.BarrierCone(lambda s: -jnp.sum(jnp.log(s)), np.ones(2)),
        gx.InfinityNorm(3),
        gx.Dual(gx.InfinityNorm(3)),
    ]


def complex_forms():
    """Those of the cones that also have a real form."""
    return [gx.QuantumEntropy(2, True), gx.QuantumRelativeEntropy(2, True)]
