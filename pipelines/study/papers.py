"""Cells of the papers' simulation tables, with the figures that the papers print (in per cent).

The default is a few cells of each table; ``full`` runs the whole grid.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

from hdcov_dask import simulate

from . import cells
from .cells import Cell

_AHMAD_SIZE = {
    ("AR", 20, 100): 6.1,
    ("AR", 30, 500): 6.1,
    ("CS", 20, 100): 4.6,
    ("CS", 30, 500): 4.3,
}
_AHMAD_POWER = {(10, 50): 58.2, (20, 100): 82.5}
# Spatial rank, spatial sign and Li-Chen, by distribution, p and rho.
_FENG = {
    ("normal", 400, 0.3): (5.6, 6.4, 5.1),
    ("normal", 400, 0.6): (35, 36, 35),
    ("t3", 400, 0.3): (6.7, 4.6, 27),
    ("t3", 400, 0.7): (80, 82, 57),
}
# Leave-out and unbiased, by slice size, n and p; then by slice size and theta.
_DENG_SIZE = {(10, 200, 100): (4.9, 6.8), (10, 200, 1000): (4.8, 6.8)}
_DENG_POWER = {(10, 0.2): (63.0, 11.6), (10, 0.3): (97.9, 13.5)}
# Srivastava-Yanagihara, Li-Chen, Cai-Liu-Xia and He-Chen, by p, n and whether the groups differ.
_HE_CHEN = {
    (50, 30, False): (6.8, 7.2, 5.3, 10.8),
    (50, 30, True): (25.0, 15.8, 27.1, 67.9),
    (200, 80, False): (4.7, 5.4, 4.1, 6.6),
    (200, 80, True): (85.3, 42.6, 30.1, 100),
}
_HE_CHEN_GRID = {50: (30, 50, 80), 100: (50, 80, 100), 200: (80, 100, 120), 400: (100, 120, 150)}
_HE_CHEN_GRID |= {600: (120, 150, 180), 1000: (150, 180, 200)}
# Adaptive (Fisher), Qiu-Chen and Xiao-Wu, by distribution and p.
_WANG_SIZE = {
    ("normal", 100): (6.8, 3.9, 4.0),
    ("normal", 200): (6.3, 4.9, 5.5),
    ("t7", 200): (5.7, 20.3, 0.8),
}
# The mean error of the adaptive, Qiu-Chen and Bickel-Levina estimates, by bandwidth, n and p.
_WANG_BIAS = {(2, 100, 50): (0.04, 0, 0.15), (5, 100, 50): (0, 0, -0.37)}
_WANG_BANDS = {2: [0.8, 0.6], 5: [0.6] * 5, 10: [0.2] * 5 + [0.4] * 5, 15: [0.2] * 10 + [0.4] * 5}


def _seeded(model: Any, *arguments: Any, **keywords: Any) -> cells.Draw:
    return lambda seed: model(*arguments, seed=seed, **keywords)


def study(runs: int, full: bool) -> Iterator[Cell]:
    def grid(printed: dict[Any, Any], everything: Any, *methods: str) -> Iterator[tuple[Any, dict]]:
        for key in everything if full else printed:
            figures = printed.get(key, ())
            figures = figures if isinstance(figures, tuple) else (figures,)
            yield key, dict(zip(methods, figures, strict=False))

    ahmad, widths = cells.homogeneity("ahmad", robust=False), (50, 100, 300, 500, 1000)
    for (shape, n, p), paper in grid(
        _AHMAD_SIZE, product(("CS", "AR"), (20, 30, 50), widths), "ahmad"
    ):
        draw = _seeded(simulate.ahmad, [n, n + 10, n + 20], p, shape)
        yield Cell("Ahmad, Table 1: size", f"{shape}, n₁ = {n}, p = {p}", draw, ahmad, runs, paper)
    for (n, p), paper in grid(_AHMAD_POWER, product((10, 20, 30), widths), "ahmad"):
        draw = _seeded(simulate.ahmad, [n, n + 5, n + 10], p, ["CS", "CS", "AR"])
        yield Cell(
            "Ahmad, Table 3: power", f"CS-CS-AR, n₁ = {n}, p = {p}", draw, ahmad, runs, paper
        )

    feng = cells.together(cells.proportionality(False), cells.homogeneity("li-chen", robust=False))
    every = product(("normal", "t3", "mixture"), (100, 200, 400, 800, 1200), (0.3, 0.6, 0.7))
    for (kind, p, rho), paper in grid(_FENG, every, "spatial-rank", "spatial-sign", "li-chen"):
        draw = _seeded(simulate.feng, [20, 20], p, rho, distribution=kind)
        table = f"Feng, Table 3: {'size' if rho == 0.3 else 'power'}"
        yield Cell(table, f"{kind}, p = {p}, ρ = {rho}", draw, feng, runs, paper)

    methods = ("leave-out", "unbiased")
    deng = partial(cells.constancy, *methods, robust=False)
    every = product((10, 15), (200, 600), (20, 40, 100, 200, 1000))
    for (size, n, p), paper in grid(_DENG_SIZE, every, *methods):
        name, draw = f"l = {size}, n = {n}, p = {p}", _seeded(simulate.deng, n, p)
        yield Cell("Deng, Table 1: size", name, draw, deng(slice_size=size), runs, paper)
    for (size, theta), paper in grid(
        _DENG_POWER, product((10, 20, 30), (0.1, 0.2, 0.3, 0.4)), *methods
    ):
        name, draw = f"l = {size}, θ = {theta}", _seeded(simulate.deng, 200, 2000, theta)
        yield Cell("Deng, Table 5: power", name, draw, deng(slice_size=size), runs, paper)

    others = ("srivastava-yanagihara", "li-chen", "cai-liu-xia")
    he_chen = cells.together(
        cells.homogeneity(*others, robust=False), cells.superdiagonal(None, "published")
    )
    every = (
        (p, n, differ) for p, ns in _HE_CHEN_GRID.items() for n in ns for differ in (False, True)
    )
    for (p, n, differ), paper in grid(_HE_CHEN, every, *others, "he-chen"):
        draw = _seeded(simulate.he_chen, [n, n], p, alternative=differ)
        table = f"He and Chen, Table 1: {'power' if differ else 'size'}"
        yield Cell(table, f"n = {n}, p = {p}", draw, he_chen, runs, paper)

    methods = ("adaptive", "qiu-chen", "xiao-wu")
    wang = cells.bandedness(1, *methods, robust=False)
    every = product(("normal", "t7"), (50, 100, 200, 400, 600, 800, 1000))
    for (kind, p), paper in grid(_WANG_SIZE, every, *methods):
        draw = _seeded(simulate.wang, 100, p, distribution=kind)
        yield Cell("Wang, Tables 1 and 2: size", f"{kind}, p = {p}", draw, wang, runs, paper)
    every = product((2, 400, 1200, 2400), (0.1, 0.3, 0.5, 0.7, 0.9))
    for (signals, rho), _ in grid({(2, 0.9): (), (2400, 0.1): ()}, every):
        draw = _seeded(simulate.wang, 100, 1000, signals=signals, strength=rho)
        name = f"{signals} signals of {rho}"
        yield Cell("Wang, Figure 1: power", name, draw, wang, runs if full else runs // 8)
    methods = ("adaptive", "qiu-chen", "bickel-levina")
    every = product(_WANG_BANDS, (100, 200), (50, 200, 400, 600, 1000))
    for (k, n, p), paper in grid(_WANG_BIAS, every, *methods):
        draw, tests = (
            _seeded(simulate.wang, n, p, _WANG_BANDS[k]),
            cells.bandwidth(k + 10, *methods),
        )
        name = f"bandwidth {k}, n = {n}, p = {p}"
        yield Cell("Wang, Table 3: bias", name, draw, tests, min(runs, 100), paper)
