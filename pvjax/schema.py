"""The base of every config section."""

import pydantic


class Section(pydantic.BaseModel):
    """Frozen, hashable settings that refuse a key they do not know."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
