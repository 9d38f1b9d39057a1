"""The shapes of requests and replies.

Arrays are described here but decoded elsewhere: checking a large list number by number would
cost more than the network. The keys that state a problem come from `greenop.problems.KEYS`, and
the model checks them. A result's reply is described by its class.
"""

import dataclasses
import inspect
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, get_type_hints

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SkipValidation,
    ValidationError,
    WithJsonSchema,
    create_model,
)

from greenop.problems import KEYS
from greenop.toolkit import LEAST_TOL, MOST_TOL, OUTPUTS
from greenop_client.toolkit import DTYPES, Report

from ._errors import invalid_value

Encoding = Literal["list", "base64"]
Method = Literal["auto", "learned", "classical"]
Outputs = Annotated[
    Annotated[list[Literal[OUTPUTS]], Field(fail_fast=True)] | None,  # type: ignore[valid-type]
    Field(description="Results to return beside u. GET /models lists those that each model has."),
]


class Strict(BaseModel):
    """A request: no unknown keys, and no conversions."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @classmethod
    def check(cls, parsed: dict[str, Any]) -> Self:
        """Validate a parsed body, and empty it, so that decoding an array frees its lists."""
        try:
            checked = cls.model_validate(parsed)
        except ValidationError as failure:
            raise invalid_value(failure, list(cls.model_fields)) from None
        parsed.clear()
        return checked


class PackedArray(Strict):
    """An array as base64 of its little-endian bytes, in C order."""

    dtype: Literal[tuple(DTYPES)]  # type: ignore[valid-type]
    shape: list[int]
    data: str


ListedField = list[float] | list[list[float]] | list[list[list[float]]]
Listed = ListedField | list[list[list[list[float]]]] | float


class ComplexLists(Strict):
    """A complex array as two real ones."""

    real: Listed
    imag: Listed


OneField = ListedField | PackedArray
AnyArray = Listed | PackedArray
Mask = list[bool] | list[list[bool]] | list[list[list[bool]]]
Values = AnyArray | ComplexLists | dict[str, AnyArray | ComplexLists | Mask]
"""A model of a user's data may have complex arrays, and several parts keyed by name."""
Cells = Annotated[list[Annotated[int, Field(ge=0, lt=2**62)]], Field(fail_fast=True)]


class SolveOptions(Strict):
    """The options of a solve."""

    method: Method = Field("auto", description="auto and classical meet tol; learned is unchecked.")
    tol: float | None = Field(
        None, ge=LEAST_TOL, le=MOST_TOL, description="The largest relative error; 1e-2 by default."
    )

    def statement(self) -> dict[str, Any]:
        """Those of `greenop.problems.KEYS` that were given."""
        return {name: value for name in KEYS if (value := vars(self).get(name)) is not None}

    def options(self) -> dict[str, Any]:
        """As keyword arguments of the model."""
        return {"method": self.method, "tol": self.tol, **self.statement()}


def _with_keys(title: str, names: Iterable[str]) -> Any:
    fields: dict[str, Any] = {
        name: (
            Annotated[Any, WithJsonSchema({"anyOf": [KEYS[name].schema, {"type": "null"}]})],
            Field(None, description=KEYS[name].description),
        )
        for name in names
    }
    return create_model(title, __base__=SolveOptions, **fields)


if TYPE_CHECKING:

    class ProblemKeys(SolveOptions): ...

    class MediumKeys(SolveOptions): ...

else:
    ProblemKeys = _with_keys("ProblemKeys", KEYS)
    MediumKeys = _with_keys("MediumKeys", ("extent", "widths", "anisotropy"))


class EtaRequest(SolveOptions):
    """The keys that every solving route has. The reference shows each route's ``example``."""

    example: ClassVar[dict[str, Any]]
    model: str = Field(description="A name from GET /models.")
    eta: SkipValidation[Values | Mask | None] = Field(
        None,
        description="The coefficient, one value a cell. Only a model of your data may lack it.",
    )
    encoding: Encoding | None = Field(None, description="Of the reply's arrays; by default, eta's.")

    def model_post_init(self, context: Any, /) -> None:
        """Settle the encoding while the fields are still in the form that they came in."""
        first = vars(self).get("f") if self.eta is None else self.eta
        parts = [first, *first.values()] if isinstance(first, dict) else []
        is_packed = any(isinstance(part, dict) and "dtype" in part for part in parts)
        self.encoding = self.encoding or ("base64" if is_packed else "list")


_EXAMPLE: dict[str, Any] = {"model": "divergence-1d", "eta": [1, 2, 4, 2], "boundary": "dirichlet"}
_EXAMPLE_2D = {"model": "divergence-2d", "eta": [[1, 1, 0], [0, 1, 1]], "tol": 1e-6}


class ApplyRequest(ProblemKeys, EtaRequest):
    """Solve u = G_eta f. The error of each u is within tol, or the reply is an error."""

    example = _EXAMPLE | {"f": 1, "tol": 1e-6}

    f: SkipValidation[Values | None] = Field(
        None,
        description="A field of eta's shape, a stack of them, or a number (a uniform source). "
        "Only a model of your data may lack it.",
    )
    start: SkipValidation[AnyArray | None] = Field(
        None, description="A guess at u. It may save time, and tol is met all the same."
    )
    outputs: Outputs = None


class GradientRequest(ApplyRequest):
    """Find u, and the derivatives of sum(weights * u) by eta and by f. Each meets tol."""

    example = _EXAMPLE | {"f": 1, "weights": [0, 1, 0, 0]}

    weights: SkipValidation[Values] = Field(description="Shaped as u.")


class EvolveRequest(ApplyRequest):
    """Solve storage ∂u/∂t + L u = f, from u = start at time 0. Walls are closed by default."""

    example = _EXAMPLE | {"start": 1, "times": [0.01, 0.1]}

    start: SkipValidation[OneField | float] = Field(description="A number or a field.")
    times: list[float] = Field(fail_fast=True, description="Increasing times at which to give u.")
    storage: SkipValidation[OneField | float] = Field(1, description="A positive number or field.")
    f: SkipValidation[AnyArray] = Field(
        0, description="A number, a field, or one field for each interval that ends at a time."
    )


class OperatorRequest(ProblemKeys, EtaRequest):
    """Get G_eta. The dense format takes method, rows and columns, and can be streamed as .npy."""

    example = _EXAMPLE | {"format": "dense", "columns": [0, 2]}

    format: Literal["compressed", "dense"] = "compressed"
    rows: Cells | None = Field(None, description="Flat cell indices; all by default.")
    columns: Cells | None = Field(None, description="Flat cell indices; all by default.")


class EffectiveRequest(MediumKeys, EtaRequest):
    """Find how well a medium conducts as a whole, between proved bounds."""

    example = _EXAMPLE_2D

    axes: Annotated[list[int], Field(fail_fast=True)] | None = Field(
        None, description="The array axes to measure along; all by default."
    )
    periodic: bool = Field(False, description="Whether the medium repeats along every axis.")


REQUESTS = ApplyRequest, GradientRequest, EvolveRequest, EffectiveRequest, OperatorRequest


_ATTRIBUTE = re.compile(r"^(\w+)[\w, ]* : .*\n((?: +.*\n?)+)", re.MULTILINE)
_IN_JSON = {
    "method": Literal["learned", "refined", "classical"],
    "flows": dict[str, float | list[float]] | None,
    "u": Values,
    "G": OneField | ComplexLists,
}
"""Where a reply's type says more than the result's."""


def reply_of(result: type[Report], title: str) -> type[BaseModel]:
    """The JSON of a result, which lacks a field that is None by default and has no value."""
    types = get_type_hints(result, localns={"Values": Values | None, "Array": AnyArray}) | _IN_JSON
    texts = [inspect.getdoc(kind) or "" for kind in result.__mro__]
    meanings = {name: " ".join(text.split()) for name, text in _ATTRIBUTE.findall("\n".join(texts))}
    fields: dict[str, Any] = {}
    for item in dataclasses.fields(result):
        default = None if item.default is None else ...
        fields[item.name] = types[item.name], Field(default, description=meanings.get(item.name))
    return create_model(title, __doc__=texts[0].partition("\n\nAttributes")[0], **fields)


class CompressedReply(BaseModel):
    """C_eta and the wavelet filters."""

    model: str
    error_estimate: float | None = Field(description="Of the relative error; null if unchecked.")
    warnings: list[str]
    version: int
    shape: list[int]
    form: dict[str, Any]
    arrays: dict[str, list[Any] | PackedArray]


class Sample(BaseModel):
    """A ready body for /apply."""

    model: str
    eta: Values | None = None
    f: Values | None = None


class Part(BaseModel):
    """One part of eta, f or u. A lone part has no name, and is given as a bare array."""

    name: str | None
    number: bool = Field(description="Whether it is one number, and not a field.")
    complex: bool


class ModelInfo(BaseModel):
    """A model. problem and equation are null if it was trained on a user's own data."""

    name: str
    shape: list[int]
    parameters: int
    problem: str | None
    equation: str | None
    boundaries: list[str]
    keys: list[str] = Field(description="The keys that it takes to state a problem.")
    outputs: list[str] = Field(description="What it can return beside u.")
    architecture: str
    covers: str = Field(description="The grids on which method learned works.")
    errors: dict[str, Any] = Field(description="Measured relative errors of one pass.")
    parts: dict[str, list[Part]] | None = Field(
        None, description="For a model of your data, those of eta, f and u."
    )
    dependence: Literal["linear", "affine", "nonlinear"] | None = Field(
        None, description="For a model of your data, how u depends on f."
    )
    failed: str | None = Field(None, description="Says so, if its training failed.")


class ModelList(BaseModel):
    """Every model."""

    models: list[ModelInfo]


class Health(BaseModel):
    """The service answers."""

    status: Literal["ok"]
    device: Literal["cpu", "cuda"]
    version: str


class ErrorDetail(BaseModel):
    """A stable code, the cause and cure in words, and the key at fault."""

    code: str
    message: str
    field: str | None


class ErrorReply(BaseModel):
    """The form of every error."""

    error: ErrorDetail
