"""The search for a solver's step size."""

import math
from collections.abc import Callable
from typing import Any

from ..runner.results import Result

#: Steps are tried at powers of this times the default.
RATIO = 3.0
#: The grid's half-width at first, and the most trials in the short round and in the full one.
_REACH, _SHORT_TRIALS, _FULL_TRIALS = 3, 12, 6
GRID = 2 * _REACH + 1


def _merit(result: Result) -> tuple[int, float]:
    """Lower is better: converged soonest, else at the lowest cost."""
    if result.status == "converged":
        return 0, result.history["grad_calc_count"][-1]
    return (2, math.inf) if result.status == "diverged" else (1, result.history["cost"][-1])


def _climb(
    trial: Callable[[int], Result],
    foresee: Callable[[list[int], list[int]], None],
    powers: range,
    budget: int,
) -> tuple[int, Result]:
    """Try ``powers``, then go on outwards for as long as the best lies on an edge."""
    centre, left = powers[len(powers) // 2], budget - len(powers)
    outwards = sorted(range(powers.start - left, powers.stop + left), key=lambda k: abs(k - centre))
    foresee(outwards[: len(powers)], outwards[len(powers) :])
    results = {power: trial(power) for power in powers}
    while True:
        best = min(results, key=lambda power: (_merit(results[power]), abs(power - centre)))
        low, high = min(results), max(results)
        if results[best].status == "diverged":
            best = low
        if len(results) >= budget or low < best < high:
            return best, results[best]
        way = -1 if best == low else 1
        beyond, *farther = (best + way * (k + 1) for k in range(budget - len(results)))
        foresee([best, beyond], farther)
        results[beyond] = trial(beyond)


def tune(
    run: Callable[[float, int], Result],
    max_epoch: int,
    foresee: Callable[[list[float], list[float], int], None] = lambda *round: None,
) -> tuple[float, Result]:
    """The best multiple of the default step, and its run, which holds the search.

    Every solver has the same budget. A wide grid gets a fifth of the epochs, which drops the poor
    steps. Short runs flatter long steps, so the best and its neighbours then get all the epochs.

    Args:
        run: Maps a multiple of the step and a number of epochs to a result.
        foresee: Is told, whenever that changes, the multiples that a round is sure to try, those
            that it may try, and its epochs. The likeliest to be the best come first.
    """
    search: list[dict[str, Any]] = []

    def climb(centre: int, reach: int, budget: int, epochs: int) -> tuple[int, Result]:
        def tried(power: int) -> Result:
            result = run(RATIO**power, epochs)
            last = {name: float(result.history[name][-1]) for name in ("cost", "optgap")}
            search.append(
                {"lr": result.options["lr"], "max_epoch": epochs, **last, "status": result.status}
            )
            return result

        def tell(sure: list[int], possible: list[int]) -> None:
            foresee([RATIO**k for k in sure], [RATIO**k for k in possible], epochs)

        return _climb(tried, tell, range(centre - reach, centre + reach + 1), budget)

    short = min(max_epoch, max(3, max_epoch // 5))
    best, result = climb(0, _REACH, _SHORT_TRIALS, short)
    if short < max_epoch:
        best, result = climb(best, 1, _FULL_TRIALS, max_epoch)
    result.search = search
    return RATIO**best, result
