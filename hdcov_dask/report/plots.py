"""The pictures. Colours are Okabe and Ito's, and no meaning rests on colour alone."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hdcov_dask.errors import DataError, listing, require
from hdcov_dask.report.wording import cell, pvalue_text

BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#8C8C8C"
_SERIES = list(
    zip([BLUE, "#E69F00", "#009E73", VERMILION, "#CC79A7", "#000000"], "os^vDx", strict=True)
)
FIGURE = {"figsize": (5.4, 3.5), "layout": "constrained"}
# A user's dollar sign is not mathematics.
_LITERAL = {"parse_math": False, "usetex": False}

Painter = Callable[[Any, Any], None]


def axes(ax: Any) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot", "Plotting").subplots(**FIGURE)[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label(text: object, width: int = 18) -> str:
    text = cell(text)
    return text if len(text) <= width else text[: width - 1] + "…"


def _name(ax: Any, title: str, x: str, y: str) -> None:
    ax.set_title(textwrap.fill(title, 56), loc="left", fontsize="medium", **_LITERAL)
    ax.set_xlabel(x, **_LITERAL)
    ax.set_ylabel(y, **_LITERAL)


def _legend_above(ax: Any) -> None:
    """In a strip added over the data, so that it hides none."""
    forward, back = ax.yaxis.get_transform(), ax.yaxis.get_transform().inverted()
    low, high = forward.transform(np.array(ax.get_ylim()))
    ax.set_ylim(top=back.transform(np.array([high + 0.16 * (high - low)]))[0])
    ax.legend(loc="upper center", ncols=3, fontsize="small", frameon=False, borderaxespad=0)


def _whole_ticks(ax: Any) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True)


def _symmetric_log(ax: Any, values: np.ndarray) -> None:
    """Linear near 0, where the null lies, and logarithmic beyond."""
    if np.nanmax(np.abs(values)) > 30:
        ax.set_yscale("symlog", linthresh=1, linscale=0.6)


def null(result: Any, ax: Any) -> None:
    """The observed statistic against its null law."""
    details = result.details
    if "null_count" in details:
        centres, observed = details["null_bin"].values, details["permutation_z"].item()
        step, counts = centres[1] - centres[0], details["null_count"].values
        ax.bar(
            centres, counts / counts.sum() / step, step, color=BLUE, alpha=0.6, label="permutations"
        )
        unit = "statistic, in standard deviations of the permutations"
    else:
        (centres, density, unit), observed = _limit_law(result), result.statistic
        ax.fill_between(centres, density, color=BLUE, alpha=0.6, linewidth=0, label="null law")
    # A statistic far out would squeeze the null into a line.
    span = centres[-1] - centres[0]
    shown = float(np.clip(observed, centres[0] - span, centres[-1] + span))
    where = "" if shown == observed else ", off the scale"
    ax.axvline(
        shown,
        ymax=0.85,
        color=VERMILION,
        linewidth=2,
        linestyle="--" if where else "-",
        label=f"observed: {observed:.3g}{' sd' * ('null_count' in details)}{where}",
    )
    ax.set_ylim(bottom=0)
    _legend_above(ax)
    title = f"The statistic against its null (p-value {pvalue_text(result.pvalue)})"
    _name(ax, title, unit, "density")


def _limit_law(result: Any) -> tuple[np.ndarray, np.ndarray, str]:
    from scipy import stats

    p, method = result.n_features, result.method
    if method == "cai-liu-xia":
        law, unit = stats.gumbel_r(4 * np.log(p) - np.log(np.log(p)) - np.log(8 * np.pi), 2), "M"
    elif method == "xiao-wu":
        room = p - result.arguments["bandwidth"]
        law, unit = stats.gumbel_r(stats.chi2.isf(1 / max(room * (room - 1) / 2, 2), 1), 2), "M"
    elif method in ("fisher", "srivastava-yanagihara"):
        law, unit = (stats.chi2(4), "Fisher's sum") if method == "fisher" else (stats.chi2(1), "Q")
    else:
        law, unit = stats.norm(), "z"
    grid = np.linspace(law.ppf(0.2 if unit == "Q" else 0.0005), law.ppf(0.9995), 200)
    return grid, law.pdf(grid), unit


def group_map(result: Any, ax: Any) -> None:
    names = result.details["group"].values.tolist()
    matrix, upper = np.full((len(names),) * 2, np.nan), np.triu_indices(len(names), 1)
    matrix[upper] = np.sqrt(np.maximum(result.details["estimate"].values, 0))
    image = ax.imshow(matrix.T[1:, :-1], cmap="cividis", vmin=0, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="estimated distance ‖Σi − Σj‖")
    labels = [_label(name, 12) for name in names]
    slant = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 30 else {}
    ax.set_xticks(range(len(names) - 1), labels[:-1], **slant, **_LITERAL)
    ax.set_yticks(range(len(names) - 1), labels[1:], **_LITERAL)
    if len(names) <= 6:
        for i, j, pvalue in zip(*upper, result.details["pvalue_adjusted"].values, strict=True):
            ink = "black" if matrix[i, j] > 0.55 * np.nanmax(matrix) else "white"
            ax.text(
                i, j - 1, f"p = {pvalue:.2g}", ha="center", va="center", color=ink, size="small"
            )
    _name(
        ax,
        "Distances between groups" + ", with adjusted p-values" * (len(names) <= 6),
        "group",
        "group",
    )


def along_response(result: Any, ax: Any) -> None:
    details, traces = result.details, result.details["trace"].values
    if "level" in details:
        codes, levels = pd.factorize(details["level"].values)
        ax.plot(codes, traces, "o", color=BLUE)
        ax.set_xticks(range(len(levels)), [_label(level) for level in levels], **_LITERAL)
        ax.set_xlim(-0.5, len(levels) - 0.5)
        name = "level of the response"
    else:
        several = details.sizes["column"] > 1
        ax.plot(details["response"].values[:, 0], traces, "o" if several else "o-", color=BLUE)
        name = f"{_label(details['column'].values[0], 30)} (mean in the slice)"
    ax.axhline(traces.mean(), color=GREY, linestyle="--", label="mean of the slices")
    _legend_above(ax)
    _name(ax, "Size of the covariance in each slice", name, "total variance, tr Σ")


def by_lag(result: Any, ax: Any) -> None:
    lag, z, rejected = (result.details[name].values for name in ("lag", "z", "rejected"))
    size = 4.5 if len(lag) < 150 else 2.5
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.plot(
        lag[~rejected], z[~rejected], "o", color=BLUE, mfc="none", ms=size, label="not rejected"
    )
    label = f"rejected at FDR {result.arguments['alpha']:g}"
    ax.plot(lag[rejected], z[rejected], "^", color=VERMILION, ms=size + 1, label=label)
    _legend_above(ax)
    _whole_ticks(ax)
    _name(ax, "Difference between the groups at each lag", "lag", "z")


def by_order(result: Any, ax: Any) -> None:
    order, z = result.details["order"].values, result.details["z"].values
    ax.axhspan(-1.96, 1.96, color=GREY, alpha=0.25, linewidth=0, label="95% of the null")
    ax.vlines(order, 0, z, color=BLUE)
    ax.plot(order, z, "o", color=BLUE)
    ax.set_xticks(order)
    _symmetric_log(ax, z)
    ax.margins(0.08, 0.15)
    _legend_above(ax)
    title = f"Covariance beyond bandwidth {result.arguments['bandwidth']}"
    _name(ax, title, "order (low: many weak entries; high: a few strong ones)", "z")


def bandwidth_paths(result: Any, ax: Any) -> None:
    details, k = result.details, result.details["k"].values
    name = "risk" if "risk" in details else "z"
    paths = np.atleast_2d(details[name].values)
    orders = details["order"].values if "order" in details else [None]
    stops = details["bandwidth"].values if "order" in details else [result.bandwidth or np.nan]
    for order, path, stop, (colour, marker) in zip(orders, paths, stops, _SERIES, strict=False):
        marks = {"marker": marker, "markevery": [] if np.isnan(stop) else [int(stop)]}
        ax.plot(k, path, color=colour, linewidth=1.2, label=order and f"order {order}", **marks)
    if result.bandwidth is not None:
        ax.axvline(
            result.bandwidth, color=GREY, linestyle="--", label=f"estimate: {result.bandwidth}"
        )
    if name == "z":
        _symmetric_log(ax, paths)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    _whole_ticks(ax)
    _name(ax, "The search, with a marker where each path stops", "bandwidth", name)


def painters(result: Any) -> list[Painter]:
    """The pictures that explain a result, the most telling first."""
    sizes = result.details.sizes
    if result.hypothesis == "bandwidth":
        return [bandwidth_paths]
    if "lag" in sizes or "order" in sizes:
        return [by_lag if "lag" in sizes else by_order]
    if "slice" in sizes:
        return [along_response, null]
    return [group_map, null] if sizes.get("pair", 0) > 1 else [null]


def plot_result(result: Any, ax: Any = None) -> Any:
    ax = axes(ax)
    painters(result)[0](result, ax)
    return ax


def plot_image(image: Any, ax: Any = None) -> Any:
    ax, p = axes(ax), image.edges[-1]
    # The diagonal holds the variances, which would wash out the rest.
    others = np.abs(image.matrix[~np.eye(len(image.matrix), dtype=bool)])
    limit = (np.quantile(others, 0.99) if others.size else 0) or np.abs(image.matrix).max() or 1
    drawn = ax.imshow(image.matrix, "RdBu_r", vmin=-limit, vmax=limit, extent=(0, p, p, 0))
    ax.figure.colorbar(drawn, ax=ax, label="mean covariance in the block", extend="both")
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_major_locator().set_params(nbins=4, integer=True)
        axis.set_major_formatter(
            lambda value, _: f"{value / 1000:g}k" if p >= 10**4 else f"{value:g}"
        )
    groups = " minus ".join(_label(name) for name in image.groups)
    _name(ax, f"Covariance: {groups}" if groups else "Covariance", "feature", "feature")
    return ax


def plot_history(history: pd.DataFrame, test: str | None = None, ax: Any = None) -> Any:
    """Draw one test's p-value at each look against its threshold, and return the axes.

    Parameters
    ----------
    history
        What :func:`history` returns.
    test
        The test's name; by default, the first.

    Examples
    --------
    >>> import pandas as pd, hdcov_dask as hd
    >>> from matplotlib.figure import Figure
    >>> looks = pd.DataFrame({"test": "arms", "look": [1, 2], "pvalue": [0.3, 0.001],
    ...                       "threshold": 0.01, "decision": ["do not reject", "reject"]})
    >>> hd.plot_history(looks, ax=Figure().subplots()).get_xlabel()
    'look'
    """
    tested = history[history["pvalue"].notna()]
    names = tested["test"].unique().tolist()
    if not names or (test is not None and test not in names):
        raise DataError(
            f"The history has p-values for these tests only: {listing(names) or 'none'}."
        )
    test = names[0] if test is None else test
    rows = tested[tested["test"] == test].drop_duplicates("look", keep="last").sort_values("look")
    look, pvalue = rows["look"].to_numpy(int), np.maximum(rows["pvalue"].to_numpy(float), 1e-300)
    threshold, rejected = (
        rows["threshold"].to_numpy(float),
        (rows["decision"] == "reject").to_numpy(),
    )
    ax, spent = axes(ax), threshold > 0
    ax.hlines(threshold[spent], look[spent] - 0.5, look[spent] + 0.5, GREY, "--", label="threshold")
    ax.plot(look, pvalue, "o-", color=BLUE, mfc="white", label="p-value")
    ax.plot(look[rejected], pvalue[rejected], "^", color=VERMILION, ms=9, label="rejected")
    ax.set_yscale("log")
    _legend_above(ax)
    ax.set_xticks(look[:: -(-len(look) // 12)])
    _name(ax, f"{_label(test, 40)}: each look", "look", "p-value")
    return ax
