"""Arithmetic in lattice files, worked out without running any of it as code."""

import ast
import math
import operator
import re
from collections.abc import Callable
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
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)"
    r"|(?P<name>[a-z_][\w.$]*(?:\s*\[\s*\w+\s*\])?)(?P<call>\s*\()?"
)


def evaluate(text: str, value_of: Callable[[str], float]) -> float:
    """An infix expression. `value_of` is asked for names, and for `element[attribute]`."""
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

    def value(node: Any) -> float:
        if isinstance(node, ast.Constant) and isinstance(node.value, float):
            return node.value
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            operands = (node.left, node.right) if isinstance(node, ast.BinOp) else (node.operand,)
            return _OPERATORS[type(node.op)](*map(value, operands))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in FUNCTIONS:
            return FUNCTIONS[node.func.id](*map(value, node.args))  # type: ignore[attr-defined]
        raise SyntaxError

    plain = " ".join(_TOKEN.sub(replaced, text.lower()).replace("^", "**").split())
    try:
        return value(ast.parse(plain, mode="eval").body)
    except (SyntaxError, TypeError, ArithmeticError, MemoryError):
        raise ValueError(f"{text.strip()[:80]!r} cannot be worked out") from None


def split_list(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes, without empty items."""
    items, depth, start = [], 0, 0
    for mark in re.finditer(r'"[^"]*"|[,(){}]', text):
        depth += (mark[0] in "({") - (mark[0] in ")}")
        if mark[0] == "," and depth == 0:
            items.append(text[start : mark.start()])
            start = mark.end()
    return [item.strip() for item in (*items, text[start:]) if item.strip()]
