"""The kind of device that a solve is traced for."""

import jax

WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
"""A TPU emulates float64, and takes minutes to compile a solve in it."""


def default_platform() -> str:
    """That of `jax.default_device` if one is set, and otherwise JAX's default back end."""
    device = _default_device()
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def float64_device() -> "jax.Device | str | None":  # pyright: ignore
    """The setting of `jax.default_device` for a program that must compute in float64."""
    return _default_device() if default_platform() in WITH_FLOAT64 else "cpu"


def _default_device() -> "jax.Device | str | None":  # pyright: ignore
    return jax.config.jax_default_device  # pyright: ignore
