"""The name of an electronic-structure method, read as a chemist means it.

PySCF reads a hyphen in a functional's name as a minus sign, so `lda-vwn5` would be exchange less
correlation. A name is therefore resolved here, and PySCF only gets a spelling that is unambiguous.
"""

import contextlib
import ctypes
import io
import re
from dataclasses import dataclass, replace
from typing import Literal

from scelab.errors import InputError

Reference = Literal["restricted", "unrestricted"]
"""A mean field has the same orbitals for both spins, or has not."""

WAVEFUNCTION_METHODS = ("hf", "mp2", "ccsd", "fci")
"""Any other name is taken for a density functional."""
PREFIXES: dict[str, Reference] = {"r": "restricted", "ro": "restricted", "u": "unrestricted"}
"""These prefixes of a method's name choose its reference."""
DISPERSION_SUFFIX = re.compile(
    r"[-_ +]g?(d[234]?(?:[-(]?(?:m?bj|m|zero|0|op)m?\)?)?(?:[-(]?(?:atm|2b)\)?)?)$"
)
"""This pattern finds a dispersion correction at the end of a name."""
REFITTED_WITH_DISPERSION = {
    r"wb97x[-_]?d2?": "hyb_gga_xc_wb97x_d",
    r"wb97x[-_]?d3(\(?(0|zero)\)?)?": "hyb_gga_xc_wb97x_d3",
    r"wb97x[-_]?(d3\(?bj\)?|d4)": "hyb_gga_xc_wb97x_v",
    r"wb97m[-_]?(d3\(?bj\)?|d4)": "hyb_mgga_xc_wb97m_v",
    r"b97m[-_]?(d3\(?bj\)?|d4)": "mgga_xc_b97m_v",
    r"b97[-_]?(d2?|d3(\(?(bj|0|zero)\)?)?|d4)": "gga_xc_b97_d",
}
"""In these names the suffix also selects other parameters, so it cannot simply be taken off."""
REFITTED_FAMILIES = ("wb97x", "wb97m", "b97m", "b97")
"""With any other suffix than those above, these functionals are refused."""
HAS_ENERGY_FLAG = 1
"""This is XC_FLAGS_HAVE_EXC in libxc's header."""
UNPOLARISED = 1
"""This is XC_UNPOLARIZED in libxc's header."""


@dataclass(frozen=True)
class Method:
    """A method that PySCF can run, with what the user should be told about its name."""

    name: str
    """This is the name as it was given, in lower case."""
    kind: str
    """This is hf, mp2, ccsd, fci or dft."""
    reference: Reference | None = None
    """If this is None, closed shells are restricted and open shells are not."""
    functional: str = ""
    """This is the spelling that PySCF is given."""
    keeps_nonlocal_part: bool = True
    """This is False where a dispersion correction takes the place of the functional's VV10 term."""
    notes: tuple[str, ...] = ()

    @property
    def description(self) -> str:
        """This is the name, followed for a functional by its parts as libxc calls them."""
        if self.kind != "dft":
            return self.kind
        return f"{self.name} ({libxc_formula(self.functional)})"

    def is_restricted_for(self, spin: int) -> bool:
        """Say whether both spins share their orbitals, with this many unpaired electrons."""
        return self.reference == "restricted" or not (self.reference or spin)


def resolve_method(name: str) -> Method:
    """Return the method that a name stands for, or refuse a name that is unknown or ambiguous."""
    name = name.strip().lower()
    if method := _without_prefix(name):
        return method
    readings = []
    for prefix, reference in PREFIXES.items():
        if name.startswith(prefix) and (method := _without_prefix(name.removeprefix(prefix))):
            readings.append(replace(method, reference=reference))
    if len(readings) == 1:
        return readings[0]
    raise InputError(
        f"PySCF cannot run `{name:.40}`. Give hf, mp2, ccsd, fci or a functional's name. "
        "Join exchange and correlation with a comma, as in `b88,lyp`."
    )


def libxc_formula(functional: str) -> str:
    """Return the weighted sum of libxc's functionals and exact exchange that PySCF evaluates."""
    from pyscf.dft import libxc

    (exact_share, _, _), parts = libxc.parse_xc(functional)
    terms = [("exact exchange", exact_share)] if exact_share else []
    terms += [(_libxc_name(number), weight) for number, weight in parts]
    signs = {1: "", -1: "-"}
    written = [signs.get(weight, f"{weight:g} ") + name for name, weight in terms]
    return " + ".join(written).replace("+ -", "- ")


def _without_prefix(name: str) -> Method | None:
    """Return the method of a name that has no prefix for its reference, or None if it
    is unknown.
    """
    if name in WAVEFUNCTION_METHODS:
        return Method(name, kind=name)
    for pattern, refitted in REFITTED_WITH_DISPERSION.items():
        if re.fullmatch(pattern, name):
            return replace(
                _checked_functional(name, refitted),
                keeps_nonlocal_part=False,
                notes=(_dispersion_note(name),),
            )
    if functional := _spelling_for_pyscf(name):
        return _checked_functional(name, functional)
    suffix = DISPERSION_SUFFIX.search(name)
    if not suffix or name[: suffix.start()] in REFITTED_FAMILIES:
        return None
    method = _without_prefix(name[: suffix.start()])
    if method is None:
        return None
    return replace(method, notes=(*method.notes, _dispersion_note(name)))


def _dispersion_note(name: str) -> str:
    """Return the note that a method's dispersion correction was left out."""
    return (
        f"The dispersion correction of {name} does not change the density. It was left out, and is"
        " not in the energy."
    )


def _spelling_for_pyscf(name: str) -> str | None:
    """Return a spelling in which every minus sign is meant as one, or None for an unknown name."""
    if not re.fullmatch(r"[a-z0-9_ ,+*().;-]{1,200}", name):
        return None
    if "*" in name or " - " in name:  # A formula with weights is arithmetic on purpose.
        return name if _parts_of(name) is not None else None
    if re.match(r"hf-(?!d[234])", name):
        other = name.removeprefix("hf-")
        raise InputError(
            f"`{name:.40}` is ambiguous. For {other:.40} on the Hartree-Fock density, that density "
            "is all that counts here, so give `hf`. For exact exchange with its correlation, "
            f"give `hf,{other:.40}`."
        )
    spellings = [name.replace("-", "_"), name.replace("-", "")]
    if name.count("-") == 1 and "," not in name:
        spellings.append(name.replace("-", ","))
    for spelling in spellings:
        parts = _parts_of(spelling)
        if parts is None:
            continue
        was_joined_here = "," in spelling and "," not in name
        if not was_joined_here or [_role(number) for number in parts] == ["X", "C"]:
            return spelling
    return None


def _parts_of(functional: str) -> list[int] | None:
    """Return libxc's numbers for the parts of a functional, or None if PySCF cannot parse it."""
    from pyscf.dft import libxc

    try:
        with contextlib.redirect_stderr(io.StringIO()):
            exact_exchange, parts = libxc.parse_xc(functional)
    except (KeyError, ValueError, IndexError, AssertionError, NotImplementedError):
        return None
    numbers = [int(number) for number, _ in parts]
    known = all(_libxc_name(number) for number in numbers)
    return numbers if known and (numbers or any(exact_exchange)) else None


def _libxc_name(number: int) -> str:
    """Return libxc's name for the functional with this number, or an empty one if it has none."""
    from pyscf.dft import libxc

    names = (name for name, known in libxc.available_libxc_functionals().items() if known == number)
    return next(names, "")


def _role(number: int) -> str:
    """Return X, C, XC or K, for exchange, correlation, both, or kinetic energy."""
    return _libxc_name(number).removeprefix("HYB_").split("_")[1]


def _checked_functional(name: str, functional: str) -> Method:
    """Return the method for a `functional` in PySCF's spelling, which the user called `name`.

    One that PySCF cannot run is refused, and one that lacks exchange or correlation gets a warning.
    """
    from pyscf.dft import libxc

    parts = _parts_of(functional) or []
    for number in parts:
        if _role(number) == "K":
            raise InputError(
                f"`{name:.40}` is {_libxc_name(number)}, a kinetic energy functional. "
                "Give one for exchange and correlation."
            )
        if not _has_energy(number):
            raise InputError(
                f"`{name:.40}` has {_libxc_name(number)}, which is a potential without an energy, "
                "so PySCF cannot run it. Give another functional, or a wavefunction file."
            )
    roles = "".join(_role(number) for number in parts)
    notes = []
    if parts and "C" not in roles:
        notes.append(
            f"Warning: `{name}` is exchange alone, with no correlation. "
            "The usual LDA is `svwn`, and `b88,lyp` is how two parts are joined."
        )
    elif "X" not in roles and not libxc.is_hybrid_xc(functional):
        notes.append(
            f"Warning: `{name}` is correlation alone, with no exchange. "
            "Join it to an exchange functional with a comma, as in `b88,lyp`."
        )
    return Method(name, kind="dft", functional=functional, notes=tuple(notes))


def _has_energy(number: int) -> bool:
    """Say whether libxc has an energy for this functional.

    It aborts the whole process if it is asked for one that it lacks.
    """
    from pyscf.dft import libxc

    library = libxc._itrf  # On Windows only this handle also finds the symbols of libxc itself.
    library.xc_func_alloc.restype = ctypes.c_void_p
    library.xc_func_get_info.restype = ctypes.c_void_p
    functional = ctypes.c_void_p(library.xc_func_alloc())
    library.xc_func_init(functional, number, UNPOLARISED)
    information = ctypes.c_void_p(library.xc_func_get_info(functional))
    flags = library.xc_func_info_get_flags(information)
    library.xc_func_end(functional)
    library.xc_func_free(functional)
    return bool(flags & HAS_ENERGY_FLAG)
