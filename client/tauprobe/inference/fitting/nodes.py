"""Distances at nodes in redshift, which assume no cosmology.

μ(z) is the fitted one plus a cubic spline in ln(1 + z), whose values at the nodes are free. They take the place of the
cosmology, of M and of the priors on those; all else is marginalised. The result is the Gaussian expansion of ln L about
the fit, so that fitting the study's own cosmology to it gives the study's answer again. Where the nodes reject that
cosmology, the fit is too far from their maximum, and the expansion is made there instead.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline
from scipy.special import chdtrc

from tauprobe.arrays import Columns, Floats, Mask, take
from tauprobe.inference.errors.monte_carlo import propagated
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.fitting.marginal import Covariances, MarginalFit
from tauprobe.inference.fitting.solver import Box, newton
from tauprobe.inference.fitting.tolerances import SHIFTED
from tauprobe.inference.likelihood.corrected import Likelihood
from tauprobe.inference.likelihood.information import invert
from tauprobe.inference.likelihood.shifts import ShiftMatrix, Shifts, Term
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Sample

COSMOLOGY = ("Om", "w0", "wa")
_NODES = (20, 10, 5, 2)
"""The numbers of nodes that are tried in turn, while the Hessian is not positive."""
_TREND_NODES = 5
_FEWEST_BETWEEN = 20
_REJECTED = 1e-4
"""The p-value below which the nodes reject the study's cosmology."""


@dataclass(frozen=True)
class NodeDistances:
    z: Floats
    mu: Floats
    """The distance moduli for z_hel = z, up to a constant."""
    fitted: Floats
    """The distance moduli of the study's own cosmology; with bins, those of the fiducial one."""
    statistical: Floats
    monte_carlo: Floats
    systematic: Floats

    @property
    def covariance(self) -> Floats:
        return self.statistical + self.monte_carlo + self.systematic


def node_distances(
    problem: Problem, sample: Sample, fit: Fit, marginal: MarginalFit | None
) -> NodeDistances | None:
    """The distances; or None if the model has none, the fit has no errors, or all objects are at one redshift."""
    model, objects, weight = problem.model, problem.catalogue.objects, problem.catalogue.weight
    hubble = protocols.hubble_diagram(model, take(objects, slice(1)), fit.theta)
    statistical = fit.covariance if marginal is None else marginal.statistical
    known, within = np.isfinite(np.diag(statistical)), np.zeros_like(statistical)
    if hubble is None or not known.any() or not np.ptp(objects["z"]):
        return None
    base = fit.likelihood if marginal is None else marginal.likelihood
    best = fit.theta if marginal is None else np.append(marginal.theta, marginal.nu)
    within[np.ix_(known, known)] = np.linalg.inv(statistical[np.ix_(known, known)])
    bins = np.isin(model.names, list(hubble.bins))
    free = known & ~bins & ~np.isin(model.names, [*COSMOLOGY, "M"])
    for count in _NODES:
        nodes = place_nodes(objects["z"], weight, count)
        joint, x = base.with_shifts(_spline(nodes, base)), np.pad(best, (0, len(nodes)))
        if expansion := _near_maximum(joint, fit, x, within, free, len(nodes)):
            return _distances(nodes, joint, expansion, sample, bins)
    return None


def trend(fit: Fit, residual: Floats, weight: Floats) -> Floats:
    """A smooth function of redshift that makes a χ² fit to the Hubble residuals agree with the likelihood.

    Both estimate the same distances, but with different noise, since the likelihood also uses the distributions of
    x1 and c, and the contaminants. With this added, the gradient of −χ²/2 by any smooth change in μ(z) is that of ln L.
    """
    objects = fit.likelihood.density.objects
    if not np.ptp(objects["z"]):
        return np.zeros(len(residual))
    nodes = place_nodes(objects["z"], fit.likelihood.weight, _TREND_NODES)
    spline, x = _spline(nodes, fit.likelihood), np.pad(fit.theta, (0, len(nodes)))
    excess = fit.likelihood.with_shifts(spline).value_and_shift_gradient(x)[1]
    excess += spline.data.project({"m": weight * residual})
    if not np.isfinite(excess).all():
        return np.zeros(len(residual))
    return -spline.data.shift(np.linalg.pinv(spline.data.quadratic({("m", "m"): weight})) @ excess)["m"]


def place_nodes(z: Floats, weight: Floats, most: int) -> Floats:
    """Up to `most` of the objects' redshifts, first to last, spaced evenly in the mean of rank and ln(1 + z)."""
    z, index = np.unique(z, return_inverse=True)
    rank, stretched = np.cumsum(np.bincount(index, weight)), np.log1p(z)
    position = (rank - rank[0]) / np.ptp(rank) + (stretched - stretched[0]) / np.ptp(stretched)
    chosen = [0]
    for row in np.searchsorted(position, np.linspace(0, 2, most)[1:-1]):
        if min(rank[row] - rank[chosen[-1]], rank[-1] - rank[row]) >= _FEWEST_BETWEEN:
            chosen.append(row)
    return np.asarray(z[[*chosen, -1]])


def _spline(nodes: Floats, likelihood: Likelihood) -> Shifts:
    """A free change of μ at each node. To raise the model's distance is the same as to lower the object's m."""
    spline = make_interp_spline(np.log1p(nodes), np.eye(len(nodes)), k=min(3, len(nodes) - 1))

    def matrix(objects: Columns, _: object = None) -> ShiftMatrix:
        basis = BSpline.design_matrix(np.log1p(objects["z"]), spline.t, spline.k, extrapolate=True)
        return ShiftMatrix((Term("m", sparse.csr_array(basis), -spline.c),), len(nodes))

    return Shifts(matrix(likelihood.density.objects), matrix, np.zeros((len(nodes), len(nodes))))


@dataclass(frozen=True)
class _Expansion:
    """The quadratic expansion of ln L over θ, the nuisances and the nodes. `x` is a maximum in the free θ."""

    x: Floats
    gradient: Floats
    hessian: Floats
    inverse: Floats
    """H⁻¹, with zeros for the θ that are held."""
    parts: Covariances
    """The covariances of the free θ and the nodes."""

    @classmethod
    def of(cls, joint: Likelihood, x: Floats, hessian: Floats, free: Mask, nodes: int) -> Self | None:
        """None if the Hessian is not positive."""
        theta, nu = joint.split(x)
        nuisance = np.repeat([False, True, False], [len(free), len(nu) - nodes, nodes])
        fitted = np.append(free, ~nuisance[len(free) :])
        at_bound = Box(*joint.model.bounds).touches(theta)
        statistical, positive = invert(hessian, fitted, np.pad(at_bound, (0, len(nu))))
        if not positive:
            return None
        order, inverse = np.append(np.flatnonzero(fitted), np.flatnonzero(nuisance)), np.zeros_like(hessian)
        parts = Covariances.of(statistical[np.ix_(fitted, fitted)], hessian[np.ix_(order, order)])
        inverse[np.ix_(order, order)] = parts.whole
        return cls(x, np.pad(joint.value_and_shift_gradient(x)[1], (len(free), 0)), hessian, inverse, parts)


def _near_maximum(
    joint: Likelihood, fit: Fit, x: Floats, by_theta: Floats, free: Mask, nodes: int
) -> _Expansion | None:
    """The expansion about `x`, or about the nodes' own maximum if a score test rejects `x`."""
    rough = replace(joint, normaliser=fit.hessian_draws)
    first = _Expansion.of(joint, x, rough.hessian(x, by_theta=by_theta), free, nodes)
    if first is None or chdtrc(nodes, first.gradient @ first.inverse @ first.gradient) > _REJECTED:
        return first
    best = newton(joint.value_and_gradient, x, first.inverse, fit.box.extended(len(x) - len(free)), SHIFTED)
    if not best.converged:
        return None
    return _Expansion.of(joint, best.theta, rough.hessian(best.theta, central=False), free, nodes)


def _distances(
    nodes: Floats, joint: Likelihood, expansion: _Expansion, sample: Sample, bins: Mask
) -> NodeDistances:
    (theta, nu), last = joint.split(expansion.x), slice(-len(nodes), None)
    # Fitted bins make μ(z) jump at their edges, so the spline takes over what they add to the fiducial cosmology.
    smooth = np.where(bins, joint.model.fiducial, theta)
    gradient = expansion.gradient - expansion.hessian[:, : len(bins)] @ (smooth - theta)
    at_nodes = {**take(joint.density.objects, np.zeros(len(nodes), np.intp)), "z": nodes, "z_hel": nodes}
    hubble = protocols.hubble_diagram(joint.model, at_nodes, smooth)
    assert hubble is not None
    return NodeDistances(
        nodes,
        hubble.fitted + nu[last] + expansion.inverse[last] @ gradient,
        hubble.fitted,
        expansion.parts.statistical[last, last],
        propagated(sample, joint, expansion.x, expansion.inverse[last]),
        expansion.parts.systematic[last, last],
    )
