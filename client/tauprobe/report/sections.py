"""The sections of the report, in order. To add one, give `results.tabulate` its table and list it here."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.figure import Figure

from tauprobe.report import systematics, variants
from tauprobe.report.checks import check_listings
from tauprobe.report.contents import Contents
from tauprobe.report.figures.budget import draw_budget
from tauprobe.report.figures.contours import draw_contours
from tauprobe.report.figures.detection import draw_detection
from tauprobe.report.figures.distributions import draw_distributions
from tauprobe.report.figures.efficiency import draw_efficiency
from tauprobe.report.figures.funnel import draw_funnel
from tauprobe.report.figures.hubble import draw_distances, draw_hubble
from tauprobe.report.figures.precision import draw_precision
from tauprobe.report.figures.residuals import draw_residuals
from tauprobe.report.figures.scores import draw_scores
from tauprobe.report.figures.systematics import draw_systematics
from tauprobe.report.figures.variants import draw_variants
from tauprobe.report.listings import Listing, budget, digits, funnel, ledger
from tauprobe.report.overview.samples import sample_listings
from tauprobe.report.scores import score_listings


@dataclass(frozen=True)
class Section:
    name: str
    """Names the figure's files and the section's anchor in the page."""
    table: str
    """Without this table, the section is left out."""
    title: str
    text: str
    figure: Callable[[Contents], Figure] | None = None
    listings: Callable[[Contents], list[Listing]] = lambda _: []


SECTIONS = (
    Section(
        "hubble",
        "hubble",
        "Hubble diagram",
        "Each distance is standardized, and corrected by the mean residual that selection gives at its redshift. "
        "The means weight each object by its error and its chance of being an Ia. This is a picture of the fit, "
        "which uses the measured values themselves.",
        draw_hubble,
    ),
    Section(
        "distances",
        "distances",
        "Binned distances",
        "The distance at the middle of each bin. The bins are correlated, through the shared standardization and "
        "the shared draws; covariance.csv has both matrices.",
        draw_distances,
    ),
    Section(
        "contours",
        "covariance",
        "Confidence regions",
        "The other parameters are marginalised. For two or three cosmological parameters of a survey, these are the "
        "regions of the posterior, with the systematic and Monte Carlo errors. Otherwise they are ellipses from the "
        "Hessian, from which the true regions bend away where the data are weak, and independent runs would scatter "
        "the centre as the Monte Carlo ellipse shows.",
        draw_contours,
    ),
    Section(
        "samples",
        "samples",
        "Samples and cuts",
        "Each sample has its own selection, and all share the cosmology and the standardization.",
        listings=sample_listings,
    ),
    Section(
        "detection",
        "detection",
        "Detection curves",
        "The chance that a supernova of a given peak magnitude enters each sample, before any classifier, for "
        "x1 = c = 0. A fitted curve has a band. It is inferred from the faint objects that each redshift lacks, so it "
        "also takes up any other selection on brightness. Of many samples, the twelve largest are shown.",
        draw_detection,
    ),
    Section(
        "residuals",
        "residuals",
        "Tests of the model",
        "A pull is an Ia's Hubble residual over its error, with no correction for selection. Points are the data's "
        "mean and root mean square in each bin, and lines are what the fit expects of selected objects. A trend "
        "between the two means that the model is wrong. How far that may move the cosmology counts in the model error.",
        draw_residuals,
        check_listings,
    ),
    Section(
        "scores",
        "scores",
        "The classifier's score",
        "On the left is the calibration: the share of the simulated objects in each bin of the score that are of the "
        "first population, and the mean probability that the fit gives the data there. On the right are the data's "
        "scores against those that the fit expects, with a 68% band. If they differ, the classifier does not treat "
        "the data as it does the simulation. Scores that only the catalogue has are shown with no expectation.",
        draw_scores,
        score_listings,
    ),
    Section(
        "distributions",
        "distributions",
        "Data against the fit",
        "The catalogue, and the selected objects that the best fit expects. The band is the Monte Carlo error of "
        "that histogram, as if the draws were independent; the residuals allow for it and for Poisson noise. "
        "A trend in them means that the populations or the selection are not those that made the sample.",
        draw_distributions,
    ),
    Section(
        "variants",
        "variants",
        "Variants",
        "Each is the same analysis with some keys changed. It shares most of its objects with the main fit, so chance "
        "moves it far less than its own error. A shift of over three of its errors points to a fault of the model or "
        "of the data.",
        draw_variants,
        variants.listings,
    ),
    Section(
        "systematics",
        "systematics",
        "Systematics",
        "Each is a nuisance parameter with a unit normal prior that shifts the objects' m, x1 and c, and is "
        "marginalised in the unbinned likelihood. A green bar is what one group would add by itself. The errors in "
        "the other figures are statistical, and the data are shown and tested as they were measured, against the fit "
        "without systematics.",
        draw_systematics,
        systematics.listings,
    ),
    Section(
        "budget",
        "parameters",
        "Error budget",
        "The statistical error falls with more data. The Monte Carlo error is the scatter that independent runs "
        "on the same data would show, and falls with more queries. Neither covers a wrong population model.",
        draw_budget,
        budget,
    ),
    Section(
        "efficiency",
        "efficiency",
        "Measured efficiency",
        "The share of detected objects that pass every stage. Draws are weighted to follow the fitted model, "
        "wherever the sampler put them. The bars are 68% intervals, cautious ones for sobol and adaptive, and are "
        "long where few queries were spent.",
        draw_efficiency,
    ),
    Section(
        "funnel",
        "funnel",
        "Funnel",
        "Each stage sees only what the last one passed. The counts include the catalogue's own objects, if it was "
        "selected here. Efficiencies are weighted to follow the fitted model, so they need not equal passed / objects.",
        draw_funnel,
        funnel,
    ),
    Section(
        "precision",
        "precision",
        "Precision against queries",
        "Each point is the error estimated after one round. A dashed line is what independent draws, the "
        "method of Kim (2020), would give. A draw costs a query at each classifier that it reaches.",
        draw_precision,
        digits,
    ),
    Section(
        "exports",
        "nodes",
        "Distances for other tools",
        "These assume no cosmology, and have all else marginalised. They are correlated, and known only up to a "
        "constant. distances.txt and distances_cov.txt hold them, cobaya.yaml samples them, and distances.sacc is "
        "written too if sacc is installed.",
        listings=systematics.nodes,
    ),
    Section(
        "ledger",
        "ledger",
        "Ledger",
        "A query is one object put to one classifier, and requested = cached + sent. Checks are known objects "
        "asked again to see that the classifier is unchanged; retried ones were sent again after a failure.",
        listings=ledger,
    ),
)
