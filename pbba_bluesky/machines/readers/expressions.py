"""Expressions in lattice files, which can reach only the functions that a reader gives them."""

import ast
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

CONSTANTS = {
    "pi": math.pi,
    "twopi": 2 * math.pi,
    "e": math.e,
    "degrad": 180 / math.pi,
    "raddeg": math.pi / 180,
    "clight": 299792458.0,
    "emass": 0.51099895e-3,
    "pmass": 0.93827208816,
}
_LOGICALS = {".true.": "1", ".t.": "1", "true": "1", ".false.": "0", ".f.": "0", "false": "0"}
FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan")},
    **{name: getattr(math, name) for name in ("asin", "acos", "atan", "sinh", "cosh", "tanh")},
    "arcsin": math.asin,
    "arccos": math.acos,
    "arctan": math.atan,
    "ln": math.log,
    "abs": abs,
    "max": max,
    "min": min,
}
_DATA_NODES = (ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Call, ast.keyword)
_ARITHMETIC_NODES = (ast.UnaryOp, ast.BinOp, ast.USub, ast.UAdd, ast.Load)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)"
    r"|(?P<name>[a-z_][\w.$]*(?:\s*\[\s*\w+\s*\])?)(?P<call>\s*\()?"
)


def restricted_eval(text: str, names: Mapping[str, Any]) -> Any:
    """Evaluate Python's literals, arithmetic and these names. Anything else is a `SyntaxError`."""
    tree = ast.parse(text.strip(), mode="eval")
    for node in ast.walk(tree):
        is_known = isinstance(node, ast.Name) and node.id in names
        if not (is_known or isinstance(node, (*_DATA_NODES, *_ARITHMETIC_NODES, *_OPERATORS))):
            raise SyntaxError(text)
    return eval(compile(tree, "lattice", "eval"), {"__builtins__": {}}, names)


def evaluate(text: str, value_of: Callable[[str], float]) -> float:
    """Evaluate an infix expression. `value_of` gives a variable, or an `element[attribute]`."""
    try:
        return float(_LOGICALS.get(text.lower(), text))
    except ValueError:
        pass

    def replaced(token: re.Match[str]) -> str:
        if token["call"]:
            return token[0]
        name = re.sub(r"\s", "", token["name"] or "")
        value = value_of(name) if name else token[0].replace("d", "e")
        return f"({float(value)!r})"

    plain = " ".join(_TOKEN.sub(replaced, text.lower()).replace("^", "**").split())
    try:
        return float(restricted_eval(plain, FUNCTIONS))
    except (SyntaxError, TypeError, ArithmeticError, MemoryError):
        raise ValueError(f"{text.strip()[:80]!r} cannot be worked out") from None


def split_list(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes, without empty items."""
    items, depth, start = [], 0, 0
    for mark in re.finditer(r'"[^"]*"|[,(){}]', text):
        depth += (mark[0] in "({") - (mark[0] in ")}")
        if mark[0] == "," and depth == 0:
            items.append(text[start : mark.start()])
            start = mark.end()
    return [item.strip() for item in (*items, text[start:]) if item.strip()]
