"""Check the tests of `compare` by simulation: `python -m benchmarks.statistics [RUNS]`.

Each scene is run without an effect and with one. A test at 0.05 should pass 5 % of the first.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage

from monitor.research.statistics.anova import mixed_anova
from monitor.research.statistics.effects import ALPHA, describe
from monitor.research.statistics.permutation import cluster_test, permutation_test

PERMUTATIONS = 199  # A permutation test holds its level with any number.
Scene = Callable[[Generator, float], float]  # Gives p, for an effect of so many SDs.


def single_values(
    sizes: tuple[int, int],
    rng: Generator,
    effect: float,
    *,
    is_paired: bool = False,
    is_skewed: bool = False,
    spread: float = 1.0,
) -> float:
    a, b = (rng.exponential(size=n) if is_skewed else rng.normal(size=n) for n in sizes)
    own = 3 * rng.normal(size=len(a)) if is_paired else 0
    return permutation_test(spread * a + own + effect, b + own, is_paired, PERMUTATIONS).p


def smooth_noise(rng: Generator, people: int, shape: tuple[int, ...]) -> NDArray:
    noise = ndimage.gaussian_filter(
        rng.normal(size=(people, *shape)), (0, *[2] * len(shape)), mode="wrap"
    )
    return noise * (4 * np.pi**0.5) ** (len(shape) / 2)  # Back to an SD of 1.


def curves(
    sizes: tuple[int, int],
    shape: tuple[int, ...],
    rng: Generator,
    effect: float,
    *,
    is_paired: bool = False,
    spread: float = 1.0,
) -> float:
    """The effect lies in a quarter of the last axis."""
    a, b = spread * smooth_noise(rng, sizes[0], shape), smooth_noise(rng, sizes[1], shape)
    a[..., : shape[-1] // 4] += effect
    return min((c.p for c in cluster_test(a, b, is_paired, ALPHA, PERMUTATIONS)), default=1.0)


def factorial(
    sizes: tuple[int, int],
    term: tuple[bool, tuple[int, ...]],
    rng: Generator,
    effect: float,
    *,
    has_holes: bool = False,
    spread: float = 1.0,
    p: str = "p",
) -> float:
    """Factors of 4 and 3 levels. One level varies three times as much, against sphericity."""
    values = rng.normal(size=(sum(sizes), 4, 3)) * np.array([1, 1, 1, 3])[:, None]
    values += rng.normal(size=(len(values), 1, 1))
    values[: sizes[0]] *= spread
    values += np.array([0, 2, 5])  # Another factor's large effect must not leak.
    has_group, factors = term
    values[: sizes[0] if has_group else None, : 1 if factors else None] += effect
    if has_holes:
        values[:, 0, 2] = values[:, 3, 0] = np.nan
    effects = mixed_anova(values, np.split(np.arange(len(values)), [sizes[0]]))
    return float(getattr(next(e for e in effects if (e.has_group, e.factors) == term), p))


_GROUP, _WITHIN, _BOTH = (True, ()), (False, (0,)), (True, (0,))
SCENES: dict[str, Scene] = {
    "permutation, 12 and 12": partial(single_values, (12, 12)),
    "permutation, 5 and 30, skewed": partial(single_values, (5, 30), is_skewed=True),
    "permutation, 6 and 24, the 6 with twice the SD": partial(single_values, (6, 24), spread=2),
    "permutation, 12 pairs": partial(single_values, (12, 12), is_paired=True),
    "cluster, curve, 12 and 12": partial(curves, (12, 12), (60,)),
    "cluster, curve, 6 and 24, the 6 with twice the SD": partial(curves, (6, 24), (60,), spread=2),
    "cluster, curve, 12 pairs": partial(curves, (12, 12), (60,), is_paired=True),
    "cluster, map, 12 and 12": partial(curves, (12, 12), (10, 24)),
    "ANOVA, group, 10 and 14": partial(factorial, (10, 14), _GROUP),
    "ANOVA, within": partial(factorial, (10, 14), _WITHIN),
    "ANOVA, within, were sphericity assumed": partial(
        factorial, (10, 14), _WITHIN, p="p_uncorrected"
    ),
    "ANOVA, group by within": partial(factorial, (10, 14), _BOTH),
    "ANOVA, within, 2 of 12 cells empty": partial(factorial, (10, 14), _WITHIN, has_holes=True),
    "ANOVA, group, 6 and 24, the 6 with twice the SD": partial(
        factorial, (6, 24), _GROUP, spread=2
    ),
}


def share_passing(scene: Scene, effect: float, runs: int) -> float:
    rng = np.random.default_rng(1)
    return float(np.mean([scene(rng, effect) <= ALPHA for _ in range(runs)]))


def coverage(runs: int) -> Iterator[tuple[str, float]]:
    """Give how often each interval holds the true effect, of one SD among 12 and 12 people."""
    rng, groups = np.random.default_rng(1), np.split(np.arange(24), 2)
    hits: dict[str, list[bool]] = {}
    for _ in range(runs):
        a, b = rng.normal(size=(2, 12))
        between: Any = describe(a + 1, b, is_paired=False)
        paired: Any = describe(a + 1, b, is_paired=True)
        values = rng.normal(size=(24, 3)) + np.array([1, 0, 0])
        within = next(each for each in mixed_anova(values, groups) if not each.has_group)
        for name, (low, high), truth in (
            ("difference", between["difference_ci"], 1),
            ("g", between["hedges_g_ci"], 1),
            ("g, paired", paired["hedges_g_ci"], 0.5**0.5),
            ("partial eta squared", within.eta_squared_ci, (2 / 3) / (2 / 3 + 2)),
        ):
            hits.setdefault(name, []).append(low <= truth <= high)
    for name, held in hits.items():
        yield name, float(np.mean(held))


def main() -> None:
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    print(f"{'':52}no effect  1.5 SD   ({runs} and {runs // 10} runs)")
    for name, scene in SCENES.items():
        null, planted = share_passing(scene, 0, runs), share_passing(scene, 1.5, runs // 10)
        print(f"{name:52}{null:9.1%}{planted:8.0%}", flush=True)
    for name, share in coverage(runs):
        print(f"95 % interval of {name}: holds the truth in {share:.1%}")


if __name__ == "__main__":
    main()
