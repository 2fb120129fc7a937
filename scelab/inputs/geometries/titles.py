"""The unit, charge and spin that the title and the columns of an xyz file state."""

import re
from fractions import Fraction

from scelab.chemistry.elements import element_of
from scelab.inputs.geometries.atoms import Statement, whole_statement
from scelab.model.arrays import Array

NUMBER = r"([-+]?\d+(?:/2|\.\d*)?)([-+](?!\w))?(?![\d./]*[a-df-z]|[\d.]*-\w)"
"""A number with a sign before or after it, which does not start a name such as 6-31G."""
CHARGE_WORDS = "(?:(?:total|tot|net|formal|molecular|mol)_?)?(?:charge|chrg|chg)"
MULTIPLICITY_WORDS = "(?:(?:total_?)?spin_?|molecular_)?(?:multiplicity|multip|multi|mult)"
UNPAIRED_WORDS = "(?:n_?|num_)?unpaired(?:[_ ]electrons)?|nopen|uhf|magmom"
MULTIPLETS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")
"""The names of spin states, by their number of unpaired electrons."""
PAIR = r"([-+]?\d)(?:\s+|\s*[,/]\s*)([1-9])(?![\w.-]|[\s,]+\d+(?![\w.]))"
"""A charge and a multiplicity as Gaussian takes them, which do not start a longer list."""
ION = r"(?i)\b(?:di|tri)?(?:cat|an)ion(?:ic)?\b"
CHARGED_FORMULA = r"(?<!\S)([\[(]*[A-Z][][()A-Za-z\d^]*)[-+]{1,3}(?![^\s,;])"
"""A word such as NH4+ or [Fe(H2O)6]2+, where the last digit may be a count or the charge."""
UNIT = r"(?i)(?:\bunits?\s*[=:]?\s*[\"']?|\b(?:coordinates|geometry|positions|lengths)\s+in\s+)"
"""The words that introduce a unit of length."""
UNITS = {
    "bohr": rf"{UNIT}(a\.?u\b|atomic)|(?<![/\w])bohrs?\b",
    "angstrom": rf"{UNIT}ang|(?<![/\w])angstroms?\b",
    None: rf"{UNIT}[np]m\b",
}
"""The pattern of each unit of length. None stands for those that a config cannot name."""
LARGEST_SPIN = 10
"""An `S` above this is another quantity, such as an entropy."""


def title_statements(title: str, columns: dict[str, Array], protons: int) -> list[Statement]:
    """Return what a title, or else the named columns, say of a molecule with so many protons."""
    source = f"The title `{' '.join(title.split()):.80}`"
    pair, is_pair_certain = _pair(title, protons)

    charges = _numbers(title, CHARGE_WORDS, "[qQ]")
    charges += [float(charge) for charge in re.findall(r"(?i)(?<!\S)([-+]\d) charge\b", title)]
    if pair and is_pair_certain:
        charges.append(pair[0])
    charges = charges or _column_sums(columns, "initial_charges", "charges", "charge")

    electrons = protons - (charges[0] if charges else 0)
    spins = [pair[1] - 1.0] if pair and is_pair_certain else _unpaired(title, electrons)
    spins = spins or [abs(total) for total in _column_sums(columns, "initial_magmoms", "magmoms")]

    units = [unit for unit, words in UNITS.items() if re.search(words, title)]
    statements = [Statement("units", None if None in units else unit, source) for unit in units]
    statements += [whole_statement("charge", charge, source) for charge in charges]
    statements += [whole_statement("spin", spin, source) for spin in spins]
    if not charges and (pair or _names_an_ion(title)):
        statements.append(Statement("charge", None, source))
    if not spins and pair:
        statements.append(Statement("spin", None, source))
    return statements


def _numbers(title: str, words: str, symbols: str = "(?!)") -> list[float]:
    """Return the numbers after any of the `words`, or after one of the `symbols` and = or :."""
    after_word = rf"\b(?i:{words})[\"']?\s*(?:[=:]|of\b|is\b)?"
    after_symbol = rf"(?<![^\s,;|(])(?:{symbols})\s*[=:]"
    found = re.findall(rf"(?:{after_word}|{after_symbol})\s*[\"']?(?i:{NUMBER})", title)
    return [
        float(Fraction(number)) * (-1 if sign == "-" else 1)
        for number, sign in found
        if len(number) < 30
    ]


def _column_sums(columns: dict[str, Array], *names: str) -> list[float]:
    """Return the sum of the first of the named columns that exists, in a list of one or none."""
    return [round(float(columns[name].sum()), 1) for name in names if name in columns][:1]


def _pair(title: str, protons: int) -> tuple[tuple[int, int] | None, bool]:
    """Return two numbers that may be a charge and a multiplicity, and whether they surely are.

    Unnamed, they must fit the number of electrons. Even then `1 2` may count frames or locate
    substituents, so they are certain only at the start and with a charge that is zero or signed.
    """
    names = rf"(?i)\b{CHARGE_WORDS}(?:\W{{1,3}}| and ){MULTIPLICITY_WORDS}\W*?"
    if named := re.search(names + PAIR, title):
        return (int(named[1]), int(named[2])), True
    leading = re.match(rf"[\s#(]*{PAIR}", title)
    match = leading or re.fullmatch(rf"\D*[\s(]{PAIR}\)?\s*", title)
    if not match:
        return None, False
    charge, multiplicity = int(match[1]), int(match[2])
    fits = (protons - charge + multiplicity) % 2 == 1
    is_bare = match[0].strip() == title.strip() and bool(leading)
    if (charge, multiplicity) == (0, 1) or not (fits or is_bare):
        return None, False
    return (charge, multiplicity), bool(leading) and fits and match[1][0] in "0+-"


def _unpaired(title: str, electrons: float) -> list[float]:
    """Return the numbers of unpaired electrons by the title's least ambiguous kind of wording."""
    multiplicities = _numbers(title, MULTIPLICITY_WORDS, r"\(?2S ?\+ ?1\)?")
    exact = [multiplicity - 1 for multiplicity in multiplicities]
    exact += _numbers(title, UNPAIRED_WORDS, "2S")
    # Programs mean S, 2S or 2S + 1 by "spin", and the number of electrons tells which.
    by_parity = [
        2 * spin if spin % 1 else spin - (spin - electrons) % 2 for spin in _numbers(title, "spin")
    ]
    symbolic = [2 * spin for spin in _numbers(title, "(?!)", "S") if spin <= LARGEST_SPIN]
    symbolic += [count - 1 for count in _numbers(title, "(?!)", "M") if count in range(1, 10)]
    words = re.findall("[a-z]+", title.lower())
    named = [float(count) for count, name in enumerate(MULTIPLETS) if name in words]
    for counts in (exact, by_parity, symbolic, named):
        if any(count >= 0 and count % 1 == 0 for count in counts):
            return counts
    return exact + by_parity + symbolic


def _names_an_ion(title: str) -> bool:
    """Say whether a title calls its molecule an ion, in a word or by a formula with a sign."""
    for formula in re.findall(CHARGED_FORMULA, title):
        if all(map(element_of, re.findall("[A-Z][a-z]*", formula))):
            return True
    return bool(re.search(ION, title))
