"""Least squares with no negative amount (Lawson and Hanson, 1974).

scipy has it, but importing its optimisers takes a tenth of a small job's time.
"""

import numpy as np

from engine.noise.curve import Floats


def nnls(design: Floats, target: Floats) -> Floats:
    amounts = np.zeros(design.shape[1])
    least_pull = 1e-10 * np.linalg.norm(target)
    for _ in range(3 * len(amounts)):
        # einsum, because BLAS may round differently with the number of threads.
        pulls = np.einsum("rc,r->c", design, target - np.einsum("rc,c->r", design, amounts))
        used = amounts > 0
        entering = np.argmax(np.where(used, -np.inf, pulls))
        if used.all() or pulls[entering] <= least_pull:
            break
        used[entering] = True
        while used.any():
            best = np.zeros_like(amounts)
            best[used] = np.linalg.lstsq(design[:, used], target)[0]
            if (best[used] > 0).all():
                amounts = best
                break
            # Go towards it until an amount reaches zero, and leave that one out.
            falling = np.flatnonzero(used & (best <= 0))
            shares = amounts[falling] / (amounts[falling] - best[falling] + 1e-300)
            amounts = np.maximum(amounts + shares.min() * (best - amounts), 0)
            amounts[falling[shares.argmin()]] = 0
            used &= amounts > 0
    return amounts
