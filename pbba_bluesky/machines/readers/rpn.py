"""Elegant's arithmetic in reverse Polish notation (RPN), with its standard definitions."""

import math
import operator
from collections.abc import Callable, Mapping

from .matrices import ELECTRON_GEV

CONSTANTS = {
    "pi": math.pi,
    "log_10": math.log(10),
    "c_mks": 299792458.0,
    "c_cgs": 29979245800.0,
    "e_mks": 1.602176634e-19,
    "me_mks": 9.1093837e-31,
    "mp_mks": 1.67262192e-27,
    "re_mks": 2.81794033e-15,
    "mu_o": 4e-7 * math.pi,
    "eps_o": 8.85418782e-12,
    "mev": ELECTRON_GEV * 1e3,
}
_SAME_NAMES = ("sqrt", "exp", "erf", "erfc", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_ONE_VALUE: dict[str, Callable[[float], float]] = {
    **{name: getattr(math, name) for name in (*_SAME_NAMES, "floor", "ceil")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    "dsin": lambda x: math.sin(math.radians(x)),
    "dcos": lambda x: math.cos(math.radians(x)),
    "dtan": lambda x: math.tan(math.radians(x)),
    "dasin": lambda x: math.degrees(math.asin(x)),
    "dacos": lambda x: math.degrees(math.acos(x)),
    "datan": lambda x: math.degrees(math.atan(x)),
    "dtor": math.radians,
    "rtod": math.degrees,
    "ln": math.log,
    "log": math.log10,
    "10x": lambda x: math.pow(10, x),
    "abs": abs,
    "int": math.trunc,
    "sign": lambda x: 1.0 if x >= 0 else -1.0,
    "chs": operator.neg,
    "sqr": lambda x: x * x,
    "rec": lambda x: 1 / x,
    "beta.p": lambda p: p / math.hypot(1, p),
    "gamma.p": lambda p: math.hypot(1, p),
    "p.gamma": lambda gamma: math.sqrt(gamma * gamma - 1),
    "p.beta": lambda beta: beta / math.sqrt(1 - beta * beta),
    "gamma.beta": lambda beta: 1 / math.sqrt(1 - beta * beta),
}
_TWO_VALUES: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "mult": operator.mul,
    "/": operator.truediv,
    "mod": operator.mod,
    "pow": math.pow,
    "hypot": math.hypot,
    "atan2": lambda x, y: math.atan2(y, x),
    "min2": min,
    "max2": max,
}
# How many values each takes from the stack, and which of them it puts back.
_REARRANGING = {
    "=": (1, (0, 0)),
    "pop": (1, ()),
    "swap": (2, (1, 0)),
    "over": (2, (0, 1, 0)),
    "ddup": (2, (0, 1, 0, 1)),
}


def calculate(text: str, variables: dict[str, float], stack: list[float]) -> None:
    """Carry out an expression, which changes the stack and may store variables."""
    words = iter(text.split())
    for word in words:
        try:
            if word == "sto":
                variables[next(words)] = stack[-1]
            else:
                _step(word, variables, stack)
        except (IndexError, StopIteration):
            raise ValueError(f"{word} lacks a value in the RPN {text.strip()[:80]!r}") from None
        except (ValueError, ArithmeticError):
            raise ValueError(
                f"{word[:30]} cannot be worked out in the RPN {text.strip()[:80]!r}"
            ) from None


def value_of(text: str, variables: Mapping[str, float]) -> float:
    """Return the value of an attribute: a number, or an expression in quotes."""
    text = text.strip('"')
    try:
        return float(text)
    except ValueError:
        stack = [0.0] * (not text.strip())
        calculate(text, dict(variables), stack)
    if not stack:
        raise ValueError(f"the RPN {text.strip()[:80]!r} leaves no value")
    return stack[-1]


def _step(word: str, variables: Mapping[str, float], stack: list[float]) -> None:
    if word in variables:
        stack.append(variables[word])
    elif word in _ONE_VALUE:
        stack[-1] = float(_ONE_VALUE[word](stack[-1]))
    elif word in _TWO_VALUES:
        stack[-2:] = [_TWO_VALUES[word](stack[-2], stack[-1])]
    elif word in _REARRANGING:
        count, order = _REARRANGING[word]
        taken = [stack.pop() for _ in range(count)][::-1]
        stack += [taken[place] for place in order]
    elif word == "rup":
        stack.insert(0, stack.pop())
    elif word == "rdn":
        stack.append(stack.pop(0))
    elif word in ("cle", "clr"):
        stack.clear()
    else:  # names differ by case, but a spelling that can mean only one is taken for it
        alike = [value for name, value in variables.items() if name.lower() == word.lower()]
        stack.append(alike[0] if len(alike) == 1 else float(word))
