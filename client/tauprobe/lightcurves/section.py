"""The [lightcurves] table of a study. docs/lightcurves.md describes each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from tauprobe.section import Section

HIGHEST_REDSHIFT = 4.0
HIGHEST_REDDENING = 2.0
NO_SCHEDULE = "give cadence (days) and depth (5σ magnitude), or a table of visits"
EVERY = "*"
"""The key that stands for every band or population, where one value is written in place of a table."""

Role = Literal[
    "id",
    "mjd",
    "band",
    "flux",
    "flux_error",
    "mag",
    "mag_error",
    "isdiffpos",
    "zero_point",
    "photflag",
    "redshift",
]
Names = Annotated[list[str], Field(min_length=1)]
_ONE_FOR_ALL = BeforeValidator(lambda value: value if isinstance(value, dict) else {EVERY: value})
_ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
_FilterName = Annotated[
    str, BeforeValidator(lambda name: str(name) if type(name) is int else name), Field(min_length=1)
]
_CADENCE_KEYS = ("cadence", "depth", "depth_scatter", "clear_fraction")
RENDERING_KEYS = (*_CADENCE_KEYS, "visits", "redshift", "salt", "templates", "mwebv", "error_floor", "seed")
READING_KEYS = ("id", "columns", "zero_point", "peak", "photflag_reject", "photflag_require")


class LightcurvesSection(Section):
    bands: dict[str, str] = Field(default={"g": "ztfg", "r": "ztfr"}, min_length=1)
    band_names: dict[str, Annotated[list[_FilterName], Field(min_length=1), _ONE_OR_MORE]] = Field(
        default_factory=dict
    )
    min_snr: float | None = Field(default=None, ge=0)

    redshift: float | None = Field(default=None, gt=0, le=HIGHEST_REDSHIFT)
    salt: str = "salt3"
    templates: Annotated[dict[str, Names], _ONE_FOR_ALL] = Field(default_factory=dict)

    cadence: float | None = Field(default=None, ge=0.1)
    depth: Annotated[dict[str, Annotated[float, Field(gt=5, lt=40)]], _ONE_FOR_ALL] = Field(
        default_factory=dict
    )
    depth_scatter: float = Field(default=0.0, ge=0, le=3)
    clear_fraction: float = Field(default=1.0, gt=0, le=1)
    visits: str | None = None
    window: tuple[float, float] = (-20.0, 50.0)
    mwebv: Annotated[list[Annotated[float, Field(ge=0, le=HIGHEST_REDDENING)]], _ONE_OR_MORE] = Field(
        default_factory=list
    )
    error_floor: float = Field(default=0.01, ge=0, le=1)
    seed: int = Field(default=0, ge=0, lt=2**63)

    file: str | Names | None = None
    id: str | None = None
    columns: dict[Role, str] = Field(default_factory=dict)
    zero_point: float | None = None
    peak: str | None = None
    photflag_reject: int = Field(default=0, ge=0, lt=2**53)
    photflag_require: int = Field(default=0, ge=0, lt=2**53)

    @property
    def renders(self) -> bool:
        """Whether the section says when and how deep objects are observed."""
        return self.visits is not None or self.cadence is not None

    @field_validator("bands", mode="before")
    @classmethod
    def _letters_from_names(cls, bands: Any) -> Any:
        if not (isinstance(bands, list) and all(isinstance(name, str) and name for name in bands)):
            return bands
        lettered = {name[-1]: name for name in bands}
        if len(lettered) < len(bands):
            raise ValueError('two bands end in the same letter; give each its own, as in { g = "ztfg" }')
        return lettered

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for letter in (*self.bands, *self.band_names):
            if not (len(letter) == 1 and letter.isascii() and letter.isalnum()):
                raise ValueError(f'bands are named by one letter, as in {{ g = "ztfg" }}; found {letter!r}')
        stated = [name for names in self.band_names.values() for name in set(names)]
        if twice := [name for name in stated if stated.count(name) > 1]:
            raise ValueError(f"band_names gives {twice[0]!r} to two bands; give it to one")
        if self.visits is not None:
            if extra := [key for key in _CADENCE_KEYS if key in self.model_fields_set]:
                raise ValueError(f"{extra[0]} goes with a regular cadence, not with visits")
        elif (self.cadence is None) == bool(self.depth):
            raise ValueError(NO_SCHEDULE)
        elif self.depth and set(self.depth) not in ({EVERY}, set(self.bands)):
            raise ValueError(
                f"depth has the bands {', '.join(self.depth)}, but needs {', '.join(self.bands)}"
            )
        first, last = self.window
        if not -1000 <= first < last <= 1000:
            raise ValueError(
                f"window must be [first, last] in days from the peak, within ±1000; found [{first:g}, {last:g}]"
            )
        if self.renders and self.file is None:
            keys = READING_KEYS if self.visits else (*READING_KEYS, "band_names")
            given = [key for key in keys if getattr(self, key)]
            if given:
                raise ValueError(
                    f"the keys for reading ({', '.join(given)}) go with file, the real light curves"
                )
        return self
