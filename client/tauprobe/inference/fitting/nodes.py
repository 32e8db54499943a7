"""Distances at nodes in redshift, which assume no cosmology.

μ(z) is the fitted one plus a cubic spline in ln(1 + z), whose values at the nodes are free. They take the place of the
cosmology, of M and of the priors on those; all else is marginalised. The result is the Gaussian expansion of ln L about
the fit, so that fitting the study's own cosmology to it gives the study's answer again. Where the nodes reject that
cosmology, the fit is too far from their maximum, and the expansion is made there instead.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline
from scipy.special import chdtrc

from tauprobe.arrays import Columns, Floats, Mask, take
from tauprobe.inference.fitting.fit import Fit
from tauprobe.inference.fitting.marginal import (
    Covariances,
    Marginal,
    MarginalFit,
    hessian_draws,
    monte_carlo_covariance,
)
from tauprobe.inference.fitting.solver import Box
from tauprobe.inference.likelihood.information import invert
from tauprobe.inference.likelihood.shifts import Design, ShiftedLikelihood, Term
from tauprobe.inference.problem import Problem
from tauprobe.models import protocols
from tauprobe.sampling.sample import Sample

COSMOLOGY = ("Om", "w0", "wa")
_NODES = (20, 10, 5, 2)
"""Fewer are tried if the Hessian is not positive."""
_TREND_NODES = 5
_FEWEST_BETWEEN = 20
_REJECTED = 1e-4


@dataclass(frozen=True)
class NodeDistances:
    z: Floats
    mu: Floats
    """For z_hel = z, and up to a constant."""
    fitted: Floats
    """The study's own cosmology; with bins, the fiducial one."""
    statistical: Floats
    monte_carlo: Floats
    systematic: Floats

    @property
    def covariance(self) -> Floats:
        return self.statistical + self.monte_carlo + self.systematic


def node_distances(
    problem: Problem, sample: Sample, fit: Fit, marginal: MarginalFit | None
) -> NodeDistances | None:
    """None if the model has no distances, the fit has no errors, or all objects are at one redshift."""
    model, objects, weight = problem.model, problem.catalogue.objects, problem.catalogue.weight
    hubble = protocols.hubble_diagram(model, take(objects, slice(1)), fit.theta)
    statistical = fit.covariance if marginal is None else marginal.statistical
    known, within = np.isfinite(np.diag(statistical)), np.zeros_like(statistical)
    if hubble is None or not known.any() or not np.ptp(objects["z"]):
        return None
    if marginal is None:
        joint = ShiftedLikelihood.unshifted(fit.likelihood, hessian_draws(problem, sample, fit))
        theta, nu = fit.theta, np.zeros(0)
    else:
        joint, theta, nu = marginal.likelihood.joint, marginal.theta, marginal.likelihood.nu
    within[np.ix_(known, known)] = np.linalg.inv(statistical[np.ix_(known, known)])
    bins = np.isin(model.names, list(hubble.bins))
    free = known & ~bins & ~np.isin(model.names, [*COSMOLOGY, "M"])
    for count in _NODES:
        nodes = place_nodes(objects["z"], weight, count)
        about = Marginal.about(joint.extended(partial(_spline, nodes)), theta, np.pad(nu, (0, len(nodes))))
        if expansion := _near_maximum(about, within, free, len(nodes), fit.box):
            return _distances(nodes, expansion, sample, bins)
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
    joint = ShiftedLikelihood.unshifted(fit.likelihood).extended(partial(_spline, nodes))
    excess = joint.value_and_gradient(fit.theta, np.zeros(len(nodes)))[1] + joint.data.project(
        {"m": weight * residual}
    )
    if not np.isfinite(excess).all():
        return np.zeros(len(residual))
    return -joint.data.shift(np.linalg.pinv(joint.data.quadratic({("m", "m"): weight})) @ excess)["m"]


def place_nodes(z: Floats, weight: Floats, most: int) -> Floats:
    """At objects' redshifts, from the first to the last, evenly in the mean of their rank and ln(1 + z)."""
    z, index = np.unique(z, return_inverse=True)
    rank, stretched = np.cumsum(np.bincount(index, weight)), np.log1p(z)
    position = (rank - rank[0]) / np.ptp(rank) + (stretched - stretched[0]) / np.ptp(stretched)
    chosen = [0]
    for row in np.searchsorted(position, np.linspace(0, 2, most)[1:-1]):
        if min(rank[row] - rank[chosen[-1]], rank[-1] - rank[row]) >= _FEWEST_BETWEEN:
            chosen.append(row)
    return np.asarray(z[[*chosen, -1]])


def _spline(nodes: Floats, objects: Columns) -> Design:
    """A greater distance is a smaller m, at the same distance."""
    spline = make_interp_spline(np.log1p(nodes), np.eye(len(nodes)), k=min(3, len(nodes) - 1))
    basis = BSpline.design_matrix(np.log1p(objects["z"]), spline.t, spline.k, extrapolate=True)
    return Design((Term("m", sparse.csr_array(basis), -spline.c),), len(nodes))


@dataclass(frozen=True)
class _Expansion:
    """Of ln L over θ, the nuisances and the nodes, about a maximum in the free θ."""

    about: Marginal
    gradient: Floats
    hessian: Floats
    inverse: Floats
    """Zero for the θ that are held."""
    parts: Covariances
    """Of the free θ and the nodes."""

    @classmethod
    def of(cls, about: Marginal, within: Floats, free: Mask, nodes: int) -> Self | None:
        """`within` is H_θθ. None if the Hessian is not positive."""
        hessian = np.block([[within, about.cross], [about.cross.T, about.own]])
        nuisance = np.repeat([False, True, False], [len(free), len(about.nu) - nodes, nodes])
        fitted = np.append(free, ~nuisance[len(free) :])
        at_bound = Box(*about.joint.base.density.model.bounds).touches(about.theta)
        statistical, positive = invert(hessian, fitted, np.pad(at_bound, (0, len(about.nu))))
        if not positive:
            return None
        parts = Covariances.of(
            statistical[np.ix_(fitted, fitted)],
            hessian[np.ix_(fitted, nuisance)],
            hessian[np.ix_(nuisance, nuisance)],
        )
        order, inverse = np.append(np.flatnonzero(fitted), np.flatnonzero(nuisance)), np.zeros_like(hessian)
        inverse[np.ix_(order, order)] = parts.whole
        gradient = about.joint.value_and_gradient(about.theta, about.nu)[1]
        return cls(about, np.pad(gradient, (len(free), 0)), hessian, inverse, parts)


def _near_maximum(about: Marginal, within: Floats, free: Mask, nodes: int, box: Box) -> _Expansion | None:
    expansion = _Expansion.of(about, within, free, nodes)
    if (
        expansion is None
        or chdtrc(nodes, expansion.gradient @ expansion.inverse @ expansion.gradient) > _REJECTED
    ):
        return expansion
    about, converged = about.maximized(expansion.inverse[: len(free), : len(free)], box, free)
    within = about.joint.hessian_by_theta(about.theta, about.nu)
    return _Expansion.of(about, within, free, nodes) if converged else None


def _distances(nodes: Floats, expansion: _Expansion, sample: Sample, bins: Mask) -> NodeDistances:
    about, last = expansion.about, slice(-len(nodes), None)
    model, objects = about.joint.base.density.model, about.joint.base.density.objects
    # Fitted bins make μ(z) jump at their edges, so the spline takes over what they add to the fiducial cosmology.
    smooth = np.where(bins, model.fiducial, about.theta)
    gradient = expansion.gradient - expansion.hessian[:, : len(bins)] @ (smooth - about.theta)
    at_nodes = {**take(objects, np.zeros(len(nodes), np.intp)), "z": nodes, "z_hel": nodes}
    hubble = protocols.hubble_diagram(model, at_nodes, smooth)
    assert hubble is not None
    return NodeDistances(
        nodes,
        hubble.fitted + about.nu[last] + expansion.inverse[last] @ gradient,
        hubble.fitted,
        expansion.parts.statistical[last, last],
        monte_carlo_covariance(sample, about.joint, about.theta, about.nu, expansion.inverse[last]),
        expansion.parts.systematic[last, last],
    )
