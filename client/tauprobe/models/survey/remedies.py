"""For a test of the residuals that fails: its likely cause, and the key of the study that mends it."""

from collections.abc import Collection

from tauprobe.models.survey.section import SurveySection

_ADD_DUST = (
    "The likely cause is host dust, which the model lacks: add [model.dust], in place of any subtypes."
)
_CONTAMINANTS = "If the sample is not pure, add [[model.contaminants]], and to any simulation a file of them."


def remedy(section: SurveySection, fitted: Collection[str], against: str, of: str, simulated: bool) -> str:
    """`of` is "mean", "width" or "count"; against "errors", it is the name of a sample."""
    if against == "errors":
        return _about_depth(section, fitted, of)
    if against == "z_by_kind":
        return _about_redshifts(fitted, of, simulated)
    if against in ("c", "c_by_host") or (against == "host_mass" and of == "width"):
        return _about_dust(section, against)
    if against == "host_mass":
        if "mass_step" not in fitted:
            return "The likely cause is a mass step: set model.mass_step = 0 to fit one."
        return _about_dust(section, against)
    if against == "x1":
        if section.x1 is None or section.x1.mean.low is None:
            return (
                "The likely cause is a stretch that is skewed and depends on the host: add [model.x1] with low and "
                "high for its mean, in place of any subtypes."
            )
        return (
            "The likely cause is a stretch that differs between samples (give shifts in [model.x1]), or a cut on "
            "its error that the samples' `cuts` lack."
        )
    if of == "width":
        impure = "" if section.contaminants else f" {_CONTAMINANTS}"
        return (
            "The likely cause is a scatter that differs between samples: check model.peculiar_velocity and "
            f"model.lensing, and that the catalogue's errors do not hold them already.{impure}"
        )
    if simulated:
        return (
            "The likely cause is a simulation of the wrong depth or calibration in one sample. Simulate it again, "
            "or give that sample a `detection` curve and list its limit in model.free."
        )
    if any(f"{sample.name}_limit" not in fitted for sample in section.samples):
        return (
            "The likely cause is the depth of a sample: give each a curve, as in detection = { limit = 23.5, "
            "width = 0.3, fit = true }. If that does not help, the cosmology or a calibration may be wrong."
        )
    return (
        "The likely cause is a depth that varies within a sample (split it with `where`), an offset in the "
        "calibration of one, or a cosmology that is too simple."
    )


def _about_dust(section: SurveySection, against: str) -> str:
    if (dust := section.dust) is None:
        return _ADD_DUST
    if against != "c" and (dust.R_V.low is None or dust.reddening.low is None):
        return "The likely cause is dust that differs by host: give low and high for R_V and reddening in [model.dust]."
    impure = "" if section.contaminants else f" {_CONTAMINANTS}"
    cause = "The likely cause is dust that differs by sample or redshift"
    return f"{cause}: give shifts or a drift in [model.dust].{impure}"


def _about_redshifts(fitted: Collection[str], of: str, simulated: bool) -> str:
    if of == "mean" and "photoz_bias" not in fitted:
        return "The likely cause is a bias of the photometric redshifts: take photoz_bias out of model.fixed."
    if of == "mean" and "photoz_bias_slope" not in fitted:
        return (
            "The likely cause is a bias of the photometric redshifts that changes with redshift: set "
            "model.photoz.bias_slope = 0 to fit one."
        )
    advice = "Simulate them as they are" if simulated else "Measure it with model.photoz.calibration"
    return (
        "The likely cause is a law of the photometric redshifts' errors that is not the data's. "
        f"{advice}, or keep the spectroscopic redshifts with data.keep."
    )


def _about_depth(section: SurveySection, fitted: Collection[str], name: str) -> str:
    advice = "Simulate at the survey's own depth."
    if f"{name}_limit" in fitted:
        return f"{advice} The free depth, {name}_limit, removes only part of the bias."
    sample = next(sample for sample in section.samples if sample.name == name)
    curve = "" if sample.detection.width else "give the sample a `detection` curve near its limit, and "
    key = f'free = ["{name}_limit"] under [model]'
    return f"{advice} Failing that, {curve}fit the depth with {key}, which removes part of the bias."
