"""One function for each kind of figure in the paper."""

from collections.abc import Mapping, Sequence

import numpy as np
from experiments import FRACTIONS, MU, Errors, MixedRuns, PureRuns
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from quadrature import SIGMA, Floats, exact

Sweeps = Mapping[float, Sequence[Errors]]
"""m_lim ↦ the points of its sweep."""

_COLOURS = {-0.2: "#0072B2", -0.1: "#E69F00", 0.0: "#009E73", 0.1: "#D55E00", 0.2: "#CC79A7"}
_CURVES_SHOWN = 25
_MU, _MU_HAT, _P0_HAT = r"$\mu$ (mag)", r"$\hat\mu$ (mag)", r"$\hat p_0$"


def selection(runs: PureRuns, m_lim: float) -> Figure:
    figure = Figure(figsize=(6, 7.5), layout="constrained")
    truth = [exact(m_lim, mu=mu) for mu in MU]
    sbar, slope = np.array([(point.sbar, point.dsbar_dmu) for point in truth]).T
    panels = [
        (r"$\bar S$", runs.sbar, sbar),
        (r"$\partial\bar S/\partial\mu$", runs.sbar * runs.log_slope, slope),
        (r"$\partial\ln\bar S/\partial\mu$", runs.log_slope, slope / sbar),
    ]
    # Over a wider range the scatter would be thinner than the lines.
    near = np.abs(MU) < 0.0025
    for axes, (label, curves, expected) in zip(figure.subplots(3, sharex=True), panels, strict=True):
        low, middle, high = np.percentile(curves[:, near], [16, 50, 84], axis=0)
        axes.plot(MU[near], curves[:8, near].T, color=_COLOURS[m_lim], lw=0.7)[0].set_label("single runs")
        axes.plot(MU[near], expected[near], "--", color=_COLOURS[-0.2], label="quadrature")
        axes.errorbar(
            MU[near], middle, [middle - low, high - middle], fmt="k.", capsize=3, label="16, 50, 84%"
        )
        axes.set_ylabel(label)
    axes.set(xlabel=_MU, xticks=MU[near])
    figure.axes[0].legend()
    figure.suptitle(f"Pure sample, {_limit(m_lim)}")
    return figure


def pure_estimator(runs: Mapping[float, PureRuns]) -> Figure:
    panels = {m: (SIGMA[0] ** 2 * r.log_slope + MU, r.mean_m, r.mu_hat) for m, r in runs.items()}
    label = r"$\sigma_0^2\,\partial\ln\bar S/\partial\mu + M_0 + \mu$ (mag)"
    return _roots(panels, MU, (_MU, label, _MU_HAT), "Pure sample")


def mu_estimator(runs: Mapping[float, MixedRuns]) -> Figure:
    panels = {m: (r.mu_slope, 0.0, r.mu_hat) for m, r in runs.items()}
    return _roots(panels, MU, (_MU, r"$-N^{-1}\,\partial\ln L/\partial\mu$", _MU_HAT), _mixed_title(runs))


def p0_estimator(runs: Mapping[float, MixedRuns]) -> Figure:
    panels = {m: (r.p0_slope, 0.0, r.p0_hat) for m, r in runs.items()}
    labels = "$p_0$", r"$-N^{-1}\,\partial\ln L/\partial p_0$", _P0_HAT
    figure = _roots(panels, FRACTIONS, labels, _mixed_title(runs))
    # The slope diverges as p0 nears 0, which would hide the roots.
    for axes, (curves, _, _) in zip(figure.axes[::2], panels.values(), strict=True):
        reach = 3 * np.abs(curves[:, len(FRACTIONS) // 2]).max()
        axes.set_ylim(-reach, reach)
    return figure


def joint(runs: MixedRuns, m_lim: float) -> Figure:
    figure = Figure(figsize=(6, 6), layout="constrained")
    (top, corner), (main, side) = figure.subplots(
        2, 2, sharex="col", sharey="row", width_ratios=(3, 1), height_ratios=(1, 3)
    )
    corner.set_axis_off()
    colour, points = _COLOURS[m_lim], np.array([runs.mu_hat, runs.p0_hat])
    variances, directions = np.linalg.eigh(np.cov(points))
    angle = np.linspace(0, 2 * np.pi, 200)
    ellipse = directions * np.sqrt(np.abs(variances)) @ np.array([np.cos(angle), np.sin(angle)])
    for sigmas in (1, 2, 3):
        (patch,) = main.fill(*(points.mean(axis=1)[:, None] + sigmas * ellipse), color=colour, alpha=0.15)
    patch.set_label("1, 2, 3σ of their covariance")
    main.plot(*points, "k.", ms=4, label="runs")
    main.plot(0, 0.5, "*", color=_COLOURS[0.1], ms=12, label="input")
    main.set(xlabel=_MU_HAT, ylabel=_P0_HAT, ylim=(-0.03, 1.03))
    main.xaxis.set_major_locator(MaxNLocator(5))
    main.legend(fontsize="small")
    top.hist(runs.mu_hat, 20, color=colour)
    top.axvspan(*np.percentile(runs.mu_hat, [16, 84]), color="k", alpha=0.1)
    side.hist(runs.p0_hat, 20, color=colour, orientation="horizontal")
    side.axhspan(*np.percentile(runs.p0_hat, [16, 84]), color="k", alpha=0.1)
    top.set_ylabel("runs")
    side.set_xlabel("runs")
    figure.suptitle(f"{_mixed_title({m_lim: runs})}, {_limit(m_lim)}")
    return figure


def errors(cases: Mapping[float | None, Sweeps]) -> Figure:
    """A column for each false-positive rate, where None is the pure sample."""
    figure = Figure(figsize=(2 + 3.8 * len(cases), 7), layout="constrained")
    grid = figure.subplots(2, len(cases), sharex=True, sharey="row", squeeze=False)
    for (upper, lower), (rate, sweeps) in zip(grid.T, cases.items(), strict=True):
        for m_lim, points in sweeps.items():
            sizes, colour = np.array([point.queries for point in points]), _COLOURS[m_lim]
            sd = np.array([point.sd for point in points])
            doubt = sd / np.sqrt([2 * (point.repeats - 1) for point in points])
            upper.errorbar(sizes, sd, doubt, fmt="o", ms=4, color=colour)
            upper.loglog(sizes, exact(m_lim, rate).sd_mu / np.sqrt(sizes), "--", color=colour, lw=1)
            fraction = [point.sd_sigma_over_sigma for point in points]
            lower.loglog(sizes, fraction, "o-", ms=4, color=colour, label=_limit(m_lim))
        title = "Pure sample" if rate is None else rf"Two populations, $\epsilon_1$ = {rate}"
        upper.set_title(f"{title} (dashed: quadrature)", fontsize="medium")
        lower.set_xlabel(r"$N_\mathrm{MC}$")
        lower.xaxis.set_minor_formatter(NullFormatter())
    grid[0, 0].set_ylabel(r"s.d.($\hat\mu$) (mag)")
    grid[1, 0].set_ylabel(r"s.d.($\sigma_\mu$) / $\sigma_\mu$")
    figure.legend(*lower.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _roots(
    panels: Mapping[float, tuple[Floats, float, Floats]], x: Floats, labels: tuple[str, str, str], title: str
) -> Figure:
    """A row for each limit: the curves and the level that they cross, then a histogram of where."""
    figure = Figure(figsize=(8.5, 7), layout="constrained")
    rows = figure.subplots(len(panels), 2, sharex="col")
    bins = np.histogram_bin_edges(np.concatenate([roots for _, _, roots in panels.values()]), 40)
    for (left, right), (m_lim, (curves, level, roots)) in zip(rows, panels.items(), strict=True):
        left.plot(x, curves[:_CURVES_SHOWN].T, color=_COLOURS[m_lim], lw=0.5)
        left.axhline(level, color="k", ls=":")
        left.set_title(_limit(m_lim), loc="left", fontsize="medium")
        right.hist(roots, bins, color=_COLOURS[m_lim])
        right.set_title(f"s.d. = {np.std(roots, ddof=1):.2g}", loc="left", fontsize="medium")
        right.set_ylabel("runs")
    for axes, label in ((left, labels[0]), (right, labels[2])):
        axes.set_xlabel(label)
        axes.xaxis.set_major_locator(MaxNLocator(5))
    figure.supylabel(labels[1])
    figure.suptitle(title)
    return figure


def _mixed_title(runs: Mapping[float, MixedRuns]) -> str:
    strays, shown = sum(r.strays for r in runs.values()), sum(len(r.mu_hat) for r in runs.values())
    return f"Two populations ({strays} of {strays + shown} fits strayed and are left out)"


def _limit(m_lim: float) -> str:
    return rf"$m_\mathrm{{lim}} = {m_lim:g}$"
