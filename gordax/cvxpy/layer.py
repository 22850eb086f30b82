"""A parametrised CVXPY problem as a JAX function."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

import gordax as gx

from ..backend.sharding import with_auto_axes
from ..model.failures import raise_on_failure
from ..model.solution import blank_like
from ..model.squares import Squares
from ..request import Gap
from ..tracing import is_traced
from .canonical import canonicalise
from .conic import cold_start
from .errors import Arguments, layer_error
from .inputs import Inputs
from .options import Option, Options, attainable, checked_solver, translated
from .outputs import Outputs


class LayerSolution(eqx.Module):
    """What `CvxpyLayer.solve` returns. In a batch, every field has the batch axis."""

    variables: tuple[Array, ...]
    """The values that calling the layer gives."""
    objective: Float[Array, "*batch"]
    """The value of the CVXPY problem's objective."""
    status: gx.Status
    solution: gx.Solution
    """The solution of the conic form, with its steps, gap and residuals."""

    @property
    def is_optimal(self) -> Bool[Array, "*batch"]:
        """Whether the status is `optimal`."""
        return self.solution.is_optimal


class CvxpyLayer:
    """A function from a CVXPY problem's parameters to its optimal variables.

    It is built and called as cvxpylayers' JAX layer is. CVXPY runs only here in the
    constructor, so `jit`, `vmap` and derivatives of any mode and order all apply.

    Args:
        problem: A problem that follows CVXPY's DPP rules.
        parameters: All of its parameters, in the order of the layer's arguments.
        variables: What to return: variables, or a constraint's `dual_variables`.
        solver: A gordax solver. The name of any CVXPY solver means the default.
        gp: Whether the problem is a geometric program.
        verbose: Whether to print CVXPY's log, and a row for each step.
        canon_backend: CVXPY's canonicalisation backend.
        solver_args: Arguments of `gordax.solve`, such as `rtol` and `max_steps`. The
            usual tolerances and step limits of other solvers are translated.
        gap: The duality gap of the output. A larger one is smoother, and `None` solves
            to tolerance, where the derivative of a linear program is zero.
        throw: Whether any status but `optimal` raises. If not, a member that failed
            has finite values and a zero derivative.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: gx.Solver | str | None = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Option] | None = None,
        *,
        gap: float | None = None,
        throw: bool = True,
    ):
        self._solver = checked_solver(solver)
        canonical = canonicalise(problem, parameters, gp, verbose, canon_backend)
        self._inputs = Inputs(canonical, parameters)
        self._outputs = Outputs(canonical, variables)
        self._options: Options = {
            "gap": gap,
            "throw": throw,
            "verbose": verbose,
            **translated(solver_args),
        }
        self._last: gx.Solution | None = None

    def __call__(self, *values: ArrayLike, **options: Option) -> tuple[Array, ...]:
        """The optimal values of `variables`. The arguments are those of `solve`."""
        return self.solve(*values, **options).variables  # pyright: ignore[reportArgumentType]

    def solve(
        self,
        *values: ArrayLike,
        solver_args: Mapping[str, Option] | None = None,
        warm_start: bool = False,
        init: LayerSolution | None = None,
        **options: Option,
    ) -> LayerSolution:
        """The variables, with the objective and the status of each member.

        Args:
            values: One for each parameter. Any may have a leading batch axis, and the
                others are shared by the batch.
            solver_args: Overrides those of the layer.
            warm_start: Whether to start from the last solution of the same shape that
                was found outside `jit`, `vmap` and `grad`.
            init: An earlier result to start from. It works under `jit` too.
            options: Arguments of `gordax.solve`, such as `throw` and `gap`. `gap` may
                be traced, and may have the batch axis.
        """
        arrays, batch = self._checked(values)
        dtype = _float_type(values)
        options = attainable(self._options | translated(solver_args) | options, dtype)
        throw = options.pop("throw")
        gap = cast(Gap, options["gap"])
        members = batch or (() if gap is None else np.shape(gap))

        problem = _problem(self._inputs, arrays, dtype, batch)
        start = None if init is None else init.solution
        if start is None and warm_start:
            start = self._warm(problem, members)
        problem = self._inputs.with_constant_indices(problem)
        # Either one checks the options.
        solve: Callable[..., gx.Solution] = gx.solve_batch if members else gx.solve
        solution = solve(problem, self._solver, init=start, throw=False, **options)
        result = _result(self._inputs, self._outputs, solution, problem._squares)
        if throw:
            result = _optimal(result, problem, gap, Arguments(arrays, self._inputs))
        if not is_traced(result.solution):
            self._last = result.solution
        return result

    def problem(self, *values: ArrayLike) -> gx.Problem:
        """The conic form that the layer solves for these values of the parameters."""
        arrays, batch = self._checked(values)
        problem = _problem(self._inputs, arrays, _float_type(values), batch)
        return self._inputs.with_constant_indices(_formed(problem))

    def blank(self, *values: ArrayLike) -> LayerSolution:
        """The shapes and types of `solve(*values)`, with NaN for every number.

        As `init=` it means a cold start, so `lax.scan` can carry it into its first step.
        """
        shapes = eqx.filter_eval_shape(lambda: self.solve(*values, throw=False))
        return blank_like(shapes)

    def _warm(
        self, problem: gx.Problem, batch: tuple[int, ...]
    ) -> gx.Solution | gx.Guess:
        """The last solution, if it suits this call."""
        last = self._last
        dtype = problem.c.dtype
        if last is not None and last.steps.shape == batch and last.x.dtype == dtype:
            return last
        return cold_start(problem, batch)

    def _checked(
        self, values: Sequence[ArrayLike]
    ) -> tuple[list[Array], tuple[int, ...]]:
        """The values as arrays, and the shape of their batch."""
        parameters = self._inputs.parameters
        if len(values) != len(parameters):
            raise ValueError(
                f"The layer takes a value for each of its {len(parameters)} parameters, "
                f"but got {len(values)}."
            )
        arrays = [_array(v, p) for v, p in zip(values, parameters, strict=True)]
        pairs = zip(arrays, parameters, strict=True)
        batches = [(p.name(), len(array)) for array, p in pairs if array.ndim > p.ndim]
        batch = tuple({size for _, size in batches})
        if len(batch) > 1:
            sizes = ", ".join(f"{name} has {size}" for name, size in batches)
            raise ValueError(f"Inconsistent batch sizes: {sizes}.")
        return arrays, batch


@eqx.filter_jit
def _problem(
    inputs: Inputs, values: list[Array], dtype: np.dtype, batch: tuple[int, ...]
) -> gx.Problem:
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        return with_auto_axes(inputs.problem, values, dtype, batch)


def _formed(problem: gx.Problem) -> gx.Problem:
    if problem._squares is None:
        return problem
    return eqx.filter_jit(gx.Problem._formed)(problem)


@eqx.filter_jit
def _result(
    inputs: Inputs, outputs: Outputs, solution: gx.Solution, squares: Squares | None
) -> LayerSolution:
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        primal, duals = inputs.restore(solution, squares)
        variables, objective = outputs.values(primal, duals, solution.objective)
    return LayerSolution(variables, objective, solution.status, solution)


def _optimal(
    result: LayerSolution, problem: gx.Problem, gap: Gap, arguments: Arguments
) -> LayerSolution:
    """The result, unless a member has failed."""
    try:
        return raise_on_failure(result, _formed(problem), gap, arguments)
    except gx.SolveError as error:
        raise layer_error(str(error), result.solution) from None


def _array(value: ArrayLike, parameter: cp.Parameter) -> Array:
    array = jnp.asarray(value)
    shape = parameter.shape
    name = parameter.name()
    if shape not in (array.shape, array.shape[1:]):
        raise ValueError(
            f"Parameter {name} takes shape {shape}, with or without a "
            f"leading batch axis, but got shape {array.shape}."
        )
    if jnp.iscomplexobj(array) and not parameter.is_complex():
        raise ValueError(f"Parameter {name} is real, but got complex values.")
    return array


def _float_type(values: Sequence[ArrayLike]) -> np.dtype:
    """The widest precision given. Python numbers and integers have none of their own."""
    bits = []
    for value in values:
        dtype = getattr(value, "dtype", int)
        if jnp.issubdtype(dtype, jnp.inexact) and not getattr(
            value, "weak_type", False
        ):
            bits.append(jnp.finfo(dtype).bits)
    is_double = max(bits, default=64) > 32
    return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)
