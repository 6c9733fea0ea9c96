"""Time `solve` against sparse Cholesky and against the baseline, and plot the errors."""

import time

import baseline
import numpy as np
from benchmarking import FOLDER, manifest, population, prepare, rrtdm, solver

from rrtdm_cli.equations.explicit import write_out
from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.direct.cholesky import factorise
from rrtdm_cli.solvers.stopping import Stop


def cholesky(cows: int = 3000) -> None:
    rrtdm("run", file := population(cows), "--until", "solve", "--force")
    equations, began = solver(file)[1], time.perf_counter()
    explicit = write_out(equations)
    factorise(explicit, MemoryGuard("the peer", "use fewer cows")).solve(
        explicit.right_hand_side(equations.datum.records.values)
    )
    seconds, ours = time.perf_counter() - began, manifest(file)["seconds"]
    print(f"{cows:,} cows: sparse Cholesky {seconds:.1f} s, solve {ours:.1f} s: ×{seconds / ours:.0f}")


def block_jacobi() -> None:
    rrtdm("run", file := population(100_000), "--until", "datum")
    command = rrtdm("solve", file, "--force")
    ours, (_, equations, system) = manifest(file), solver(file)
    genetic, errors = equations.design.genetic, []
    exact = genetic.of(iterate(system, Iteration.start(system, np.zeros(len(equations))), Stop(error=1e-7)).x)

    def watch(state: Iteration) -> None:
        errors.append(np.linalg.norm(genetic.of(state.x) - exact, axis=1).max())

    iterate(system, Iteration.start(system, np.zeros(len(equations))), Stop(), watch)
    found = baseline.solve_with_block_jacobi(equations, exact)
    print(f"100,000 cows: baseline {found.seconds:.1f} s, {len(found.errors)} rounds, {found.entries:,} entries")
    print(
        f"  solve {ours['seconds']:.2f} s, {ours['rounds']} rounds, "
        f"worst error {errors[-1]:.1e}: ×{found.seconds / ours['seconds']:.0f}"
    )
    print(f"  as a command, from Python's start, {command:.2f} s: ×{found.seconds / command:.0f}")
    plot({"rrtdm": errors, "block Jacobi": found.errors})


def plot(errors: dict[str, list[float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7, 3.6), 110, layout="constrained")
    axes = figure.subplots()
    for name, values in errors.items():
        axes.semilogy(range(1, len(values) + 1), values, label=f"{name}, {len(values)} rounds")
    axes.axhline(0.001, color="grey", linestyle=":")
    axes.set(xlabel="round", ylabel="worst error, in genetic SD", title="100,000 simulated cows", xlim=0)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(FOLDER / "convergence.png")


if __name__ == "__main__":
    prepare()
    cholesky()
    block_jacobi()
