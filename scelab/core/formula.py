"""Arithmetic in x, y, z and r. The text is parsed and walked against a whitelist; it is never executed."""

import ast
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from scelab.core.arrays import Array
from scelab.core.points import describe
from scelab.errors import InputError

MOST_CHARACTERS = 2000
MOST_NODES = 600
CONSTANTS = {"pi": np.pi, "e": np.e}
FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("exp", "log", "sqrt", "abs", "sign", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan")
} | {"erf": scipy.special.erf, "erfc": scipy.special.erfc, "min": np.minimum, "max": np.maximum}
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


def parse_formula(text: str) -> Callable[[Array], Array]:
    """A function from points (P, d) to finite values (P)."""
    too_large = InputError(
        f"The formula is too large: the limit is {MOST_CHARACTERS} characters and {MOST_NODES} parts. Use a table."
    )
    if len(text) > MOST_CHARACTERS:
        raise too_large
    source = " ".join(text.lower().split())
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"The formula `{text:.80}` cannot be read. Check its brackets, and write 2*x, not 2x."
        ) from None
    if sum(isinstance(node, ast.expr) for node in ast.walk(tree)) > MOST_NODES:
        raise too_large

    def evaluate(points: Array) -> Array:
        names = CONSTANTS | dict(zip("xyz", points.T, strict=False)) | {"r": np.linalg.norm(points, axis=1)}
        with np.errstate(all="ignore"):
            values = np.array(np.broadcast_to(_value(tree, names, source), len(points)), float)
        if not np.isfinite(values).all():
            raise InputError(
                f"The formula `{text:.80}` is not finite at {describe(points[np.argmin(np.isfinite(values))])}. "
                "Remove the overflow or the singularity, or move the grid off it."
            )
        return values

    return evaluate


def _value(node: ast.expr, names: dict[str, Any], source: str) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return np.float64(number if number < 1e308 else np.inf)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.Name(id=name):
            raise InputError(f"The formula uses the unknown name `{name:.40}`. Here it may use {', '.join(names)}.")
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("The formula uses `^`. Write powers as x**2.")
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in OPERATORS:
            return OPERATORS[type(operator)](_value(left, names, source), _value(right, names, source))
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in OPERATORS:
            return OPERATORS[type(sign)](_value(operand, names, source))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in FUNCTIONS:
            if len(arguments) != FUNCTIONS[name].nin:
                raise InputError(f"In the formula, `{name}` takes {FUNCTIONS[name].nin} argument(s). Correct the call.")
            return FUNCTIONS[name](*(_value(argument, names, source) for argument in arguments))
    raise InputError(
        f"`{ast.get_source_segment(source, node) or source:.80}` in the formula is not arithmetic. "
        f"Use numbers, + - * / **, and the functions {', '.join(FUNCTIONS)}."
    )
