"""The [lightcurves] table of a study."""

from tauprobe.section import Section


class LightcurvesSection(Section):
    pass
