"""A formula's values, and its ranges on boxes, worked out afresh.

The text is walked, and never executed.

A range is (low, high, rough): the function is within `rough` of one that a cubature rule can follow
across the box.
"""

import ast
import math
from typing import Any

import numpy as np
from scipy import special

from scelab.check.stored import Array, require

Range = tuple[Array, Array, Array]
PLAIN: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        "exp",
        "log",
        "sqrt",
        "abs",
        "sign",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "arctan",
    )
} | {"erf": special.erf, "erfc": special.erfc, "min": np.minimum, "max": np.maximum}
PLAIN |= {"Add": np.add, "Sub": np.subtract, "Mult": np.multiply, "Div": np.divide, "Pow": np.power}
PLAIN |= {"USub": np.negative, "UAdd": np.positive}
STEP_SLOPES = {
    "tanh": lambda x: np.cosh(x) ** -2,
    "arctan": lambda x: 1 / (1 + x * x),
    "erf": lambda x: 2 / math.sqrt(math.pi) * np.exp(-x * x),
    "erfc": lambda x: 2 / math.sqrt(math.pi) * np.exp(-x * x),
}


def _range(one: Any, other: Any, rough: Any = 0.0, followed: Any = True) -> Range:
    undefined = np.isnan(one), np.isnan(other)
    one = np.where(undefined[0], -np.inf, one)
    other = np.where(undefined[1], np.inf, other)
    low = np.minimum(one, other)
    high = np.maximum(one, other)
    width = np.where(low == high, 0, high - low)
    return low, high, np.where(followed, np.fmin(rough, width), width)


def _product(one: Any, other: Any) -> Array:
    return np.where((one == 0) | (other == 0), 0.0, one * other)


def _sizes(x: Range) -> tuple[Array, Array]:
    """The least and the greatest."""
    return np.abs(np.clip(0, x[0], x[1])), np.maximum(-x[0], x[1])


def _power(x: Range, exponent: float) -> Range:
    low, high = (
        _sizes(x)
        if exponent % 2 == 0
        else (np.maximum(x[0], 0), np.maximum(x[1], 0))
        if exponent % 1
        else x[:2]
    )
    least, most = _sizes((low, high, x[2]))
    folds = np.log(most / least)
    pole = (low < 0) & (high > 0) & (exponent < 0)
    followed = (folds <= math.log(4)) & (abs(exponent) * folds <= 30) | (exponent in range(9))
    rough = _product(x[2], abs(exponent) * (most if exponent > 1 else least) ** (exponent - 1))
    first = np.where(low < 0, low, np.abs(low))
    last = np.where(low < 0, np.where(high == 0, -0.0, high), np.abs(high))
    return _range(
        np.where(pole, -np.inf, first**exponent),
        np.where(pole, np.inf, last**exponent),
        rough,
        followed,
    )


def _unary(name: str, x: Range) -> Range:
    low, high, rough = x
    least, most = _sizes(x)
    function = PLAIN[name]
    match name:
        case "UAdd" | "USub":
            return _range(function(low), function(high), rough)
        case "sqrt":
            return _power(x, 0.5)
        case "log":
            low = np.maximum(low, 0)
            high = np.maximum(high, 0)
            return _range(np.log(low), np.log(high), _product(rough, 1 / low), high <= 4 * low)
        case "exp" | "sinh":
            slope = np.exp(high) if name == "exp" else np.cosh(most)
            return _range(function(low), function(high), _product(rough, slope), high - low <= 30)
        case "cosh":
            return _range(
                np.cosh(least), np.cosh(most), _product(rough, np.cosh(most)), high - low <= 3
            )
        case "abs":
            return _range(least, most, rough, (low >= 0) | (high <= 0))
        case "sign":
            return _range(
                np.where(low < 0, -1, high > 0), np.where(high > 0, 1, np.sign(low)), 0, False
            )
        case "tan":
            return _binary("Div", _unary("sin", x), _unary("cos", x))
        case "sin" | "cos":
            crest = math.pi / 2 * (name == "sin")
            ends = (function(low), function(high))
            top, bottom = (
                ~((peak - low) % (2 * math.pi) > high - low) for peak in (crest, crest + math.pi)
            )
            return _range(
                np.where(bottom, -1, np.minimum(*ends)),
                np.where(top, 1, np.maximum(*ends)),
                rough,
                high - low <= 3,
            )
    followed = high - low <= np.maximum(least, 1.5)
    return _range(
        function(low), function(high), _product(rough, STEP_SLOPES[name](least)), followed
    )


def _binary(name: str, x: Range, y: Range) -> Range:
    match name:
        case "Add":
            return _range(x[0] + y[0], x[1] + y[1], x[2] + y[2])
        case "Sub":
            return _range(x[0] - y[1], x[1] - y[0], x[2] + y[2])
        case "Mult":
            ends = np.broadcast_arrays(*(_product(x[i], y[j]) for i in (0, 1) for j in (0, 1)))
            rough = _product(x[2], _sizes(y)[1]) + _product(y[2], _sizes(x)[1])
            return _range(np.min(ends, axis=0), np.max(ends, axis=0), rough)
        case "Div":
            return _binary("Mult", x, _power(y, -1))
        case "Pow":
            return (
                _unary("exp", _binary("Mult", y, _unary("log", x)))
                if np.ndim(y[0])
                else _power(x, float(y[0]))
            )
    above = x[0] >= y[1]
    below = x[1] <= y[0]
    rough = np.where(above if name == "max" else below, x[2], y[2])
    return _range(PLAIN[name](x[0], y[0]), PLAIN[name](x[1], y[1]), rough, above | below)


class Formula:
    def __init__(self, text: str) -> None:
        try:
            self.tree: Any = ast.parse(text[:2001], mode="eval").body
        except SyntaxError:
            self.tree = None

    def _walk(self, node: Any, leaf: Any, apply: Any) -> Any:
        if isinstance(node, ast.Constant | ast.Name):
            return leaf(float(node.value) if isinstance(node, ast.Constant) else node.id)  # type: ignore[arg-type]
        require(
            isinstance(node, ast.BinOp | ast.UnaryOp | ast.Call),
            "the stored formula is not arithmetic",
        )
        if isinstance(node, ast.Call):
            name = getattr(node.func, "id", "")
            arguments = node.args
        else:
            name = type(node.op).__name__
            arguments = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
        return apply(name, *(self._walk(argument, leaf, apply) for argument in arguments))

    def __call__(self, points: Array) -> Array:
        names: dict[str, Any] = {"pi": np.pi, "e": np.e, "r": np.sqrt((points**2).sum(axis=1))}
        names |= zip("xyz", points.T, strict=False)
        values = self._walk(
            self.tree,
            lambda leaf: np.float64(names.get(leaf, leaf)),
            lambda name, *x: PLAIN[name](*x),
        )
        return values + np.zeros(len(points))

    def ranges(self, centres: Array, halves: Array) -> Range:
        axes = [
            _range(*ends) for ends in zip((centres - halves).T, (centres + halves).T, strict=True)
        ]
        squares = np.sum([_power(axis, 2) for axis in axes], axis=0)
        names = {"pi": _range(np.pi, np.pi), "e": _range(np.e, np.e)} | dict(
            zip("xyz", axes, strict=False)
        )
        names["r"] = _power(tuple(squares), 0.5) if len(axes) > 1 else _unary("abs", axes[0])
        return self._walk(
            self.tree,
            lambda leaf: names[leaf] if isinstance(leaf, str) else _range(leaf, leaf),
            lambda name, *x: _unary(name, *x) if len(x) == 1 else _binary(name, *x),
        )
