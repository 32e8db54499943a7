"""The base of every table in a study file."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Unknown keys, NaN and infinities are errors, and nothing changes once it is read."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
