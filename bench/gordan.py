"""Steps of each rule on the function `Φ` of Nesterov (2026), and of L-BFGS on it.

python -m bench.gordan
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

import gordax as gx

from .paper_problems import paper_problem
from .timing import table

RULES = {
    "long": gx.GordanNewton(finish=False),
    "exact": gx.GordanNewton(rule="exact", finish=False),
    "damped (5.3)": gx.GordanNewton(rule="damped", finish=False),
    "short step (6.5)": gx.GordanPath(finish=False),
}
FAMILIES = (("LP", 30, None), ("LP", 120, None), ("exponential", 30, gx.Exponential()))
GAPS = (1e-2, 1e-6, 1e-8)
SEEDS = range(5)
LBFGS_LIMIT = 20_000


@jax.jit
def _lbfgs(cone_rows: jax.Array) -> jax.Array:
    """Steps to `λ < ½` on `Φ(v) = −Σ ln(1 + cone_rows @ v)`, from `v = 0`.

    `λ` is looked at every ten steps, and is not counted as work.
    """

    def phi(v: jax.Array) -> jax.Array:
        slack = 1 + cone_rows @ v
        return jnp.where(jnp.all(slack > 0), -jnp.sum(jnp.log(slack)), jnp.inf)

    search = optax.scale_by_zoom_linesearch(60, initial_guess_strategy="one")
    method = optax.lbfgs(memory_size=20, linesearch=search)

    def step(_: jax.Array, carry: tuple) -> tuple:
        v, state = carry
        value, slope = optax.value_and_grad_from_state(phi)(v, state=state)
        change, state = method.update(
            slope, state, v, value=value, grad=slope, value_fn=phi
        )
        return v + change, state

    def going(carry: tuple) -> jax.Array:
        (v, _), count = carry
        basis, _ = jnp.linalg.qr(cone_rows / (1 + cone_rows @ v)[:, None])
        return ~(jnp.linalg.norm(jnp.sum(basis, 0)) < 0.5) & (count < LBFGS_LIMIT)

    def ten_steps(carry: tuple) -> tuple:
        return jax.lax.fori_loop(0, 10, step, carry[0]), carry[1] + 10

    v = jnp.zeros(cone_rows.shape[1])
    return jax.lax.while_loop(going, ten_steps, ((v, method.init(v)), 0))[1]


def lbfgs_steps(problem: gx.Problem, gap: float) -> int:
    """`Φ` of an LP with unit references, in an orthonormal basis of `(X, S, w)`'s range."""
    c, A, b = map(np.asarray, (problem.c, problem.A, problem.b))
    m, n = A.shape
    rows = np.block(
        [
            [np.eye(n), np.zeros((n, m + 1))],
            [np.zeros((n, n)), -A.T, c[:, None]],
            [-c, b, -gap],
        ]
    )
    free = scipy.linalg.null_space(np.hstack([A, np.zeros((m, m)), -b[:, None]]))
    return int(_lbfgs(scipy.linalg.orth(rows @ free)))


def _spread(steps: list[int]) -> str:
    return f"{np.median(steps):.0f} [{min(steps)}–{max(steps)}]"


def _cold_row(name: str, n: int, cone: gx.Cone | None, gap: float) -> list:
    problems = [paper_problem(n, seed, cone) for seed in SEEDS]
    row = [name, n, f"{gap:.0e}"]
    for solver in RULES.values():
        solutions = [gx.solve(p, solver, gap=gap, throw=False) for p in problems]
        failed = sum(bool(s.status != gx.Status.optimal) for s in solutions)
        spread = _spread([int(s.steps) for s in solutions])
        row.append(f"{spread}, {failed} failed" if failed else spread)
    if cone is not None:
        return [*row, "–"]
    steps = [lbfgs_steps(problem, gap) for problem in problems]
    return [*row, _spread(steps).replace(str(LBFGS_LIMIT), "limit")]


def _hot_row(earlier: float, change: float) -> list:
    row = [f"{earlier:.0e}", f"{change:.0%}"]
    for solver in RULES.values():
        steps = []
        for seed in SEEDS:
            old = paper_problem(30, seed)
            rng = np.random.default_rng(seed)
            c = old.c * (1 + change * rng.uniform(-1, 1, old.c.shape))
            b = old.b * (1 + change * rng.uniform(-1, 1, old.b.shape))
            guess = gx.solve(old, solver, gap=earlier)
            new = gx.Problem.standard(c, old.A, b)
            steps.append(int(gx.solve(new, solver, gap=1e-6, init=guess).steps))
        row.append(_spread(steps))
    return row


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [_cold_row(*family, gap) for family in FAMILIES for gap in GAPS]
    print(table(["cone", "n", "gap", *RULES, "L-BFGS"], rows), end="\n\n")
    starts = ((1e-2, 0), (1e-4, 0), (1e-6, 0.01), (1e-6, 0.1), (1e-2, 0.1))
    rows = [_hot_row(*start) for start in starts]
    print(table(["earlier gap", "change of b and c", *RULES], rows))


if __name__ == "__main__":
    main()
