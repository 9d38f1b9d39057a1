"""The service's settings. Each is also the variable ``GREENOP_<NAME>``."""

from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, NonNegativeInt, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from greenop import InvalidValue, Limits
from greenop.toolkit import core_count

_LIMITS = Limits()


class Settings(BaseSettings):
    """docs/deployment.md says what each one does."""

    model_config = SettingsConfigDict(env_prefix="GREENOP_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    models: Path | None = None
    device: Literal["auto", "cpu", "cuda"] = "auto"
    workers: PositiveInt = Field(default_factory=core_count)
    api_key: SecretStr | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    deadline: float = Field(300.0, gt=0, le=1e7)
    queue_size: NonNegativeInt = 64
    queue_bytes: PositiveInt = 1 << 30
    work_bytes: PositiveInt = 4 << 30
    cache_bytes: NonNegativeInt = 256 << 20

    body_bytes: PositiveInt = 256 << 20
    elliptic_cells: PositiveInt = 16_777_216
    slab_cells: PositiveInt = _LIMITS.slab_cells
    plane_cells: PositiveInt = _LIMITS.plane_cells
    stack_values: PositiveInt = _LIMITS.stack_values
    dense_values: PositiveInt = 1 << 20
    dense_bytes: PositiveInt = _LIMITS.dense_bytes

    @field_validator("api_key")
    @classmethod
    def _fits_in_a_header(cls, key: SecretStr | None) -> SecretStr | None:
        text = "-" if key is None else key.get_secret_value()
        if not (text and text.isascii() and text.isprintable() and text == text.strip()):
            raise ValueError("the key must be printable ASCII, with no blank ends")
        return key

    @classmethod
    def read(cls, **flags: Any) -> "Settings":
        """From the environment, overridden by those flags that are not None."""
        try:
            return cls(**{name: value for name, value in flags.items() if value is not None})
        except ValidationError as error:
            first = error.errors()[0]  # its text leaves out the value, which may be the key
            name = str(first["loc"][0])
            raise InvalidValue(
                f"The setting {name} (GREENOP_{name.upper()}) is wrong: {first['msg']}.", name
            ) from None

    def limits(self) -> Limits:
        """The limits that the models enforce."""
        return Limits(**self.model_dump(include={item.name for item in fields(Limits)}))
