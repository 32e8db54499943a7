"""What tables of light-curve fits call the survey's columns."""

from typing import Literal

from tauprobe.models.survey.noise import ERRORS

ALIASES = {
    "zHD": "z",
    "zHEL": "z_hel",
    "mB": "m",
    "mBERR": "m_err",
    "x1ERR": "x1_err",
    "cERR": "c_err",
    "COV_x1_c": "cov_x1_c",
    "COV_x1_x0": "cov_x1_x0",
    "COV_c_x0": "cov_c_x0",
    "HOST_LOGMASS": "host_mass",
    "HOST_LOGMASS_ERR": "host_mass_err",
}
"""SNANA's names, which classifiers may use as well."""

SPELLINGS = {
    "z": ("zCMB", "z_cmb", "redshift"),
    "z_hel": ("z_helio", "zhelio"),
    "z_err": ("zHDERR", "e_zHD", "zCMBERR", "e_zCMB", "dz", "redshift_err", "zERR", "e_z", "sigma_z"),
    "cov_m_z": ("cov_z_m", "cov_mB_z", "cov_z_mB"),
    "cov_x0_z": ("COV_x0_zPHOT", "COV_zPHOT_x0", "cov_z_x0", "z_x0_cov"),
    "cov_x1_z": ("COV_x1_zPHOT", "COV_zPHOT_x1", "cov_z_x1", "z_x1_cov"),
    "cov_c_z": ("COV_c_zPHOT", "COV_zPHOT_c", "cov_z_c", "z_c_cov"),
    "m_err": ("dmb", "mB_err", "e_mB"),
    "x1_err": ("dx1", "e_x1"),
    "c": ("color", "colour"),
    "c_err": ("dcolor", "color_err", "colour_err", "e_c"),
    "x0_err": ("x0ERR", "e_x0"),
    "cov_m_x1": ("cov_m_s", "cov_mB_x1", "cov_x1_mB", "mB_x1_cov"),
    "cov_m_c": ("cov_mB_c", "cov_c_mB", "mB_c_cov"),
    "cov_x1_c": ("cov_s_c", "cov_c_x1", "x1_c_cov"),
    "cov_x1_x0": ("cov_x0_x1", "x0_x1_cov"),
    "cov_c_x0": ("cov_x0_c", "x0_c_cov"),
    "host_mass": ("HOSTGAL_LOGMASS", "3rdvar", "globalmass"),
    "host_mass_err": ("HOSTGAL_LOGMASS_ERR", "d3rdvar", "globalmass_err"),
}
"""Those of CosmoMC, sncosmo, ZTF and the journals, in the order in which they are tried."""

_WITH_REDSHIFT = ("z_err", "cov_m_z", "cov_x0_z", "cov_x1_z", "cov_c_z")
FURTHER = ("x0", "x0_err", "cov_x1_x0", "cov_c_x0", *_WITH_REDSHIFT, "host_mass", "host_mass_err")
"""Read from tables, but not drawn."""

KINDS: dict[str, Literal["magnitude", "error"]] = {"m": "magnitude", "host_mass": "magnitude"}
KINDS.update(dict.fromkeys((*ERRORS, "host_mass_err"), "error"))
