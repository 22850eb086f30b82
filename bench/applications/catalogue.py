"""Every family, by name."""

from collections.abc import Callable
from functools import partial

from . import control, families
from .families import Family

FAMILIES: dict[str, Callable[..., Family]] = {
    "safety-quadratic": families.safety_filter,
    "safety-linear": partial(families.safety_filter, linear=True),
    "mpc": families.mpc,
    "cart-pole": control.cart_pole,
    "condensed": control.condensed,
    "battery": control.battery,
    "portfolio": families.portfolio,
    "transport": families.transport,
    "assignment": families.assignment,
    "shortest-path": families.shortest_path,
    "svm": families.svm,
    "lasso": families.lasso,
    "contact": families.contact,
}
