"""The config: its keys and their defaults, and reading one."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from scelab.errors import InputError
from scelab.inputs.complaints import explain
from scelab.inputs.documents import parse_yaml, plain_key
from scelab.inputs.formats import (
    FORMATS,
    KNOWN,
    format_by_name,
    format_of,
    geometry_format,
    require_stated,
)
from scelab.inputs.text import read_bytes, read_text
from scelab.model.costs import CostKind
from scelab.model.settings import BackendName, RelaxationName, Settings
from scelab.sites.kinetic import KineticKind


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


def _basis_names(value: Any) -> Any:
    """Accept one basis name, or a mapping from elements to names."""
    if type(value) in (str, int, float):
        return str(value)
    if (
        isinstance(value, dict)
        and value
        and all(isinstance(text, str) for text in (*value, *value.values()))
    ):
        return value
    raise ValueError("give a name, or a name for each element, as in {O: cc-pvdz, default: sto-3g}")


Word = BeforeValidator(
    lambda value: plain_key(value).replace("_", "-") if isinstance(value, str) else value
)
Whole = Annotated[int, BeforeValidator(_no_truth_value)]
Real = Annotated[float, BeforeValidator(_no_truth_value)]
Text = Annotated[
    str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)
]
Units = Annotated[Literal["bohr", "angstrom"], Word]
DEFAULTS = Settings()
SMALL_TABLE = 100_000
"""Bytes. A smaller table, given without a config, is solved on its own points."""
FILE_KEYS = {"marginal": "file", "external": "file", "cost": "file", "molecule": "atoms"}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _empty_means_default(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {
            key: value
            for key, value in given.items()
            if value is not None or key not in cls.model_fields
        }

    def _require_one_of(self, *names: str) -> None:
        if sum(getattr(self, name) is not None for name in names) != 1:
            raise ValueError(f"give exactly one of {', '.join(names)}")


class GridSection(Section):
    dimension: Whole = Field(1, ge=1, le=3)
    points: Whole = Field(ge=2)
    box: tuple[Real, Real] = (-2.0, 2.0)

    @model_validator(mode="after")
    def _ordered(self) -> "GridSection":
        if not -1e100 < self.box[0] < self.box[1] < 1e100:
            raise ValueError(
                "give `box` as [low, high], with low below high and both under 1e100 in size"
            )
        return self


class MarginalSection(Section):
    formula: Text | None = None
    file: Text | None = None
    dimension: Whole | None = Field(default=None, ge=1, le=3)
    sites: Whole | None = Field(default=None, ge=2)
    continuous: bool | None = None
    units: Units | None = None
    radial: Annotated[Literal["density", "shell"], Word] | None = None
    periodic: bool | None = None
    ignore_title: bool | None = None
    density: Annotated[str, Word] | None = None
    """This chooses among the densities that an fchk file stores."""
    _ordered: bool = False

    @property
    def is_density(self) -> bool:
        """Whether a grid or a table stands for a density, where it would otherwise give
        the sites.
        """
        return bool(self.sites or self.continuous)

    @property
    def ordered(self) -> bool:
        """Whether a cost matrix refers to the order of the file's rows."""
        return self._ordered

    def keeping_order(self, ordered: bool) -> "MarginalSection":
        copy = self.model_copy()
        copy._ordered = ordered
        return copy

    @model_validator(mode="after")
    def _one_source(self) -> "MarginalSection":
        if self.formula is not None:
            self._require_one_of("formula", "file")
        if self.units == "angstrom" and not self.file:
            raise ValueError("formulas are in bohr, so remove `units`")
        if self.radial and not (
            self.file and format_by_name(Path(self.file)) in (None, FORMATS["table"])
        ):
            raise ValueError("`radial` is for a table, so remove it")
        if self.density and not self.file:
            raise ValueError(
                "`density` chooses among those in an fchk file, so remove it, or give a `formula`"
            )
        return self


class MoleculeSection(Section):
    atoms: Text
    units: Units = "angstrom"
    basis: Annotated[str | dict[str, str], BeforeValidator(_basis_names)]
    cartesian: bool | None = None
    charge: Whole = Field(0, ge=-1000, le=1000)
    multiplicity: Whole | None = Field(default=None, ge=1, exclude=True)
    """This is 2S + 1. It is stored as `spin`, so that both spellings describe the same run."""
    spin: Whole = Field(0, ge=0)
    method: (
        Annotated[
            str, BeforeValidator(lambda name: name.lower() if isinstance(name, str) else name)
        ]
        | None
    ) = None
    correlation: bool | None = None

    @model_validator(mode="after")
    def _spin_from_multiplicity(self) -> "MoleculeSection":
        if self.multiplicity is None:
            return self
        unpaired = self.multiplicity - 1
        if "spin" in self.model_fields_set and self.spin != unpaired:
            raise ValueError(
                f"`multiplicity` {self.multiplicity} means {unpaired} unpaired electrons and `spin`"
                f" says {self.spin}, so give only one of them"
            )
        object.__setattr__(self, "spin", unpaired)
        self.model_fields_set.add("spin")
        return self

    @model_validator(mode="after")
    def _correlation_of_hartree_fock(self) -> "MoleculeSection":
        unrestricted_or_closed = self.method in ("hf", "uhf") or (
            self.method == "rhf" and not self.spin
        )
        if self.correlation and not unrestricted_or_closed:
            raise ValueError(
                "`correlation` starts from Hartree-Fock, so use solve-ot with `method: hf`, or"
                " remove it"
            )
        return self

    @property
    def file(self) -> str | None:
        return self.atoms if geometry_format(self.atoms) else None


class ExternalSection(Section):
    formula: Text | None = None
    file: Text | None = None
    noise: Real | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _one_source(self) -> "ExternalSection":
        self._require_one_of("formula", "file", "noise")
        return self


class CostSection(Section):
    kind: Annotated[CostKind, Word] = "coulomb"
    softening: Real | None = None
    exponent: Real | None = None
    screening: Real | None = None
    file: Text | None = None

    @model_validator(mode="after")
    def _file_with_matrix(self) -> "CostSection":
        if (self.kind == "matrix") != bool(self.file):
            raise ValueError("`kind: matrix` and `file` go together, so give both or neither")
        return self


class ConstraintSection(Section):
    formula: Text
    value: Real


class SolverSection(Section):
    backend: Annotated[BackendName, Word] = DEFAULTS.backend
    tolerance: Real = DEFAULTS.tolerance
    gap: Real = DEFAULTS.gap
    time_limit: Real = DEFAULTS.time_limit
    delta: Real = DEFAULTS.delta
    w_inf_gap: Real | None = None
    persist: bool | None = None


class Config(Section):
    electrons: Whole | None = None
    molecule: MoleculeSection | None = None
    grid: GridSection | None = None
    marginal: MarginalSection | None = None
    external: ExternalSection | None = None
    kinetic: Annotated[KineticKind, Word] = "none"
    constraints: tuple[ConstraintSection, ...] = ()
    cost: CostSection = CostSection()
    relaxation: Annotated[RelaxationName, Word] = DEFAULTS.relaxation
    rounding: Annotated[str, Word] = DEFAULTS.rounding
    tighten: bool = DEFAULTS.tighten
    solver: SolverSection = SolverSection()
    seed: Whole = DEFAULTS.seed

    @property
    def settings(self) -> Settings:
        return Settings(
            self.relaxation,
            self.rounding,
            self.tighten,
            seed=self.seed,
            **self.solver.model_dump(exclude_unset=True),
        )

    @property
    def files(self) -> dict[str, str]:
        """The input files, by the section that names each."""
        named = {name: getattr(getattr(self, name), "file", None) for name in FILE_KEYS}
        return {name: file for name, file in named.items() if file}

    @property
    def is_transport(self) -> bool:
        """A molecule is a density if it names a `method`, and otherwise a KS-SCE problem."""
        return bool(self.marginal or (self.molecule and self.molecule.method))

    def filled(self) -> dict[str, Any]:
        """Plain values, with every default that applies."""
        unused = {"kinetic", "constraints"} if self.marginal or self.molecule else set()
        values = self.model_dump(mode="json", exclude_none=True, exclude=unused)
        values["solver"]["persist"] = self.settings.persist
        return values


def _document(path: Path) -> dict[str, Any]:
    """A density's file stands for the config that names it.

    A config may still be called `a.txt`.
    """
    form = format_of(path)
    named = path.suffix.lower() in (".yaml", ".yml")
    if form and (
        form is not FORMATS["table"]
        or not re.search(
            rb"(?im)^\W*(electrons|molecule|marginal)\W*:",
            read_bytes(path)[:4096].replace(b"# ", b"c"),
        )
    ):
        needs_no_key = form.counts_electrons or (
            form is FORMATS["table"] and len(read_bytes(path)) < SMALL_TABLE
        )
        return {"marginal": {"file": path.name} | ({} if needs_no_key else {"continuous": True})}
    if geometry_format(path.name):
        return {"molecule": {"atoms": path.name}}
    formats = f" The formats that need no config are: {KNOWN}."
    try:
        document = parse_yaml(read_text(path, 2**20), str(path))
    except InputError as error:
        raise InputError(f"{error}{'' if named or not path.is_file() else formats}") from None
    if not isinstance(document, dict):
        raise InputError(
            f"{path} is not a config. It needs lines such as `electrons: 8`, with a space after the"
            " colon." + formats * (not named)
        )
    return document


def read_document(path: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The config file's values, with each `key.path=value` of `overrides` applied."""
    document = _document(path)
    implied = format_of(path) and "continuous" not in "".join(overrides)
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or not key:
            raise InputError(
                f"--set {override} has no key or no value. Write it as --set key.path=value."
            )
        assign(
            document,
            [plain_key(name) for name in key.split(".")],
            parse_yaml(value, f"--set {key}"),
        )
    if implied and isinstance(marginal := document.get("marginal"), dict) and "sites" in marginal:
        marginal.pop("continuous", None)  # Naming `sites`, even as empty, asks for sites.
    return document


def assign(document: Any, path: Sequence[str | int], value: Any) -> None:
    head: Any = path[0]
    if isinstance(document, list) and str(head).isdecimal() and int(head) < len(document):
        head = int(head)
    elif not isinstance(document, dict):
        raise InputError(
            f"Cannot set `{head}` inside the value {document!r:.60}. Check the key's path."
        )
    if len(path) == 1:
        document[head] = value
        return
    if isinstance(document, dict) and document.get(head) is None:
        document[head] = {}
    assign(document[head], path[1:], value)


def validate(document: dict[str, Any]) -> Config:
    try:
        config = Config.model_validate(document)
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(explain(faults[0], Config)) from None
    _ = config.settings
    marginal = config.marginal
    if marginal and (marginal.formula is None and marginal.file is None) == (
        config.molecule is None
    ):
        raise InputError(
            "Give the density by exactly one of `marginal.formula`, `marginal.file` and `molecule`."
        )
    if not (config.molecule or (marginal and marginal.file)):
        require_stated(config.electrons)
    return config
