"""Read a model formula. A formula can come from a stored fit, so it may call only the functions listed here."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import formulaic
import numpy as np
from formulaic.errors import FormulaicError

from frim_bridge.arrays import FloatArray
from frim_bridge.data.visits import VisitName
from frim_bridge.errors import DataError
from frim_bridge.model.operators import HELPERS, translate
from frim_bridge.model.smooths import without_by
from frim_bridge.model.special_terms import split_counts, split_offsets


def _log(values: FloatArray, base: float | None = None) -> FloatArray:
    return np.log(values) if base is None else np.log(values) / np.log(base)


ELEMENTWISE: dict[str, Callable[[FloatArray], FloatArray]] = {
    "I": np.asarray,
    "log": _log,
    **{name: getattr(np, name) for name in ("abs", "exp", "log10", "log1p", "log2", "sqrt", "sin", "cos")},
    **{name: getattr(np, name) for name in ("expm1", "round")},
}
FUNCTIONS = {*ELEMENTWISE, "C", "Sum", "Treatment", "bs", "center", "cr", "factor", "poly", "s", "scale"}
FUNCTIONS |= {f"np.{name}" for name in ELEMENTWISE if name != "I"} | {"contr.sum", "contr.treatment"}
PLAIN_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple),
    *(ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
QUOTED = re.compile(r"`([^`]*)`")
TOKEN = re.compile(r"""'[^']*'|"[^"]*"|(?P<call>[\w.]+\s*\(|\{)|[()|}]""")
#: Outside a call this crosses a term with itself, which changes nothing.
IDLE_POWER = re.compile(r"\b([^\W\d]\w*)\s*(?:\^|\*\*)\s*(\d+)")


@dataclass(frozen=True)
class RandomPart:
    """One random-effect term in lme4's notation. `(x | id/session)` is two of these.

    text: as it was written. effects: what stands before the bar, in identifiers.
    grouping: the columns after it, but for the subject's. names_subject: whether that was among them.
    """

    text: str
    effects: str
    correlated: bool
    grouping: tuple[str, ...]
    names_subject: bool


@dataclass(frozen=True)
class Formula:
    """A formula whose backquoted names have been replaced by the identifiers in `aliases`.

    `left` and `right`, which has the fixed effects alone, are Python expressions in identifiers. `spellings` takes
    each call that had to be translated back to how it was written. The rest are column names:
    `predictors` are the variables of the fixed effects and the slopes, and `groups` those of other groupings than the
    subject and the visit.

    `offsets` has the expression in each offset(...), and `failures` the second in cbind(successes, failures), whose
    first is `left`. `known` names their columns.
    """

    text: str
    left: str
    right: str
    response_column: str
    predictors: tuple[str, ...]
    aliases: Mapping[str, str]
    random: tuple[RandomPart, ...]
    groups: tuple[str, ...]
    spellings: Mapping[str, str]
    as_python: bool
    offsets: tuple[str, ...] = ()
    failures: str | None = None
    known: tuple[str, ...] = ()

    @property
    def response(self) -> str:
        """The left side, as the user would write it."""
        return self.restore(self.left)

    def notes(self) -> list[str]:
        return [
            f"In a formula {self.restore(power[0])} is just {self.restore(power[1])}, as in R. For the power, write "
            f"I({self.restore(power[1])}^{power[2]})."
            for power in IDLE_POWER.finditer(self.right)
        ]

    @property
    def covariates(self) -> tuple[str, ...]:
        """All the columns that it needs beside the response, the subject, the visit and the domain."""
        return tuple(dict.fromkeys((*self.predictors, *self.groups, *self.known)))

    def identifier(self, column: str) -> str:
        """What stands for `column` in `left` and `right`."""
        return next((alias for alias, name in self.aliases.items() if name == column), column)

    def restore(self, expression: str, quote: str = "") -> str:
        """Put the user's column names back into a term, and the user's operators."""
        return _restore(expression, self.aliases, self.spellings, quote)

    def transform(self, values: FloatArray) -> FloatArray:
        """Apply the left-hand side, such as `log1p(counts)`, to the response column."""
        name = self.identifier(self.response_column)
        if self.left == name:
            return values
        return np.where(np.isnan(values), np.nan, self.evaluate(self.left, {name: values}, "the response "))

    def evaluate(self, expression: str, columns: Mapping[str, FloatArray], role: str = "") -> FloatArray:
        """One of the formula's own expressions, on `columns` under their identifiers."""
        try:
            with np.errstate(all="ignore"):
                # `_variables` has checked that this is arithmetic on columns.
                result = eval(expression, {"__builtins__": {}, "np": np, **ELEMENTWISE, **HELPERS}, columns)
                return np.asarray(result, dtype=float)
        except (NameError, TypeError, ValueError) as error:
            raise DataError(f"Cannot compute {role}{self.restore(expression)!r}: {error}.") from None


def parse_formula(text: str, subject: str, visit: VisitName, as_python: bool = False) -> Formula:
    """Split `text` into the response, the fixed effects and the random-effect terms.

    `as_python` leaves the operators their meaning in Python, which is what they have in fits of format 1.
    """
    if not isinstance(text, str) or QUOTED.sub("", text).count("~") != 1:
        raise DataError(f"The formula {text!r} must have the form 'y ~ age + gender', or 'y ~ 1'.")
    quoted = {name: f"_quoted{number}_" for number, name in enumerate(dict.fromkeys(QUOTED.findall(text)))}
    aliases = {alias: name for name, alias in quoted.items()}
    plain = QUOTED.sub(lambda match: quoted[match[1]], text)
    for name in set(re.findall(r"(?<![\w.'\"])[^\W\d]\w*(?:\.\w+)+(?![\w.]*\s*[('\"])", plain)) - FUNCTIONS:
        # R allows dots in names.
        aliases[alias := f"_quoted{len(aliases)}_"] = name
        plain = re.sub(rf"(?<![\w.]){re.escape(name)}(?![\w.])", alias, plain)
    left, right = (side.strip() for side in plain.split("~"))
    spellings: dict[str, str] = {}
    (left, failures), (right, offsets) = split_counts(left, text), split_offsets(without_by(right), text)
    if not as_python:
        left, right = _translated(left, text, spellings), _with_translated_calls(right, text, spellings)
    offsets, failures = (
        [_translated(own, text, spellings) for own in offsets],
        failures and _translated(failures, text, spellings),
    )

    right, written = _split_random_terms(right, text)
    random = tuple(part for term in written for part in _random_parts(term, subject, aliases, spellings))
    try:
        sides = [formulaic.Formula(side) for side in (right, *(part.effects for part in random))]
        factors = [factor.expr for side in sides for term in side for factor in term.factors]
    except (FormulaicError, SyntaxError) as error:
        raise DataError(f"Cannot read the formula {text!r}: {str(error).splitlines()[0]}") from None
    responses = _variables(left, text)
    if len(responses) != 1:
        raise DataError(f"The left side of {text!r} must name one response column.")
    predictors = dict.fromkeys(aliases.get(name, name) for part in factors for name in _variables(part, text))
    own = visit.strip().casefold() if isinstance(visit, str) else None
    groups = dict.fromkeys(name for part in random for name in part.grouping if name.casefold() != own)
    response = aliases.get(responses[0], responses[0])
    known = [name for own in offsets for name in _variables(own, text)]
    if responses[0] in known:
        raise DataError(f"An offset in {text!r} uses the response. Transform the left side instead.")
    known += [name for name in _variables(failures or "0", text) if name != responses[0]]
    given = tuple(offsets), failures, tuple(dict.fromkeys(aliases.get(name, name) for name in known))
    return Formula(
        text, left, right, response, tuple(predictors), aliases, random, tuple(groups), spellings, as_python, *given
    )


def _translated(expression: str, text: str, spellings: dict[str, str]) -> str:
    """In Python, with its name entered in `spellings`: as Python prints it, if Python can read it."""
    if expression.isidentifier():
        return expression
    try:
        translated = translate(expression)
    except SyntaxError:
        raise _unreadable(expression, text) from None
    try:
        spellings[translated] = ast.unparse(ast.parse(expression.strip(), mode="eval"))
    except SyntaxError:
        spellings[translated] = expression.strip()
    return translated


def _with_translated_calls(right: str, text: str, spellings: dict[str, str]) -> str:
    """Outside its calls and {braces}, a formula has operators of its own, which R and formulaic share."""
    result, done, depth = "", 0, 0
    for token in TOKEN.finditer(right):
        if token["call"] and not depth:
            result, done, depth = result + right[done : token.start()], token.start(), 1
        elif depth and token[0][-1] in "({)}":
            depth += 1 if token[0][-1] in "({" else -1
            if not depth:
                call, done = right[done : token.end()], token.end()
                inner = _translated(call.removeprefix("{").removesuffix("}"), text, spellings)
                result += f"{{{inner}}}" if call[0] == "{" else inner
    return result + right[done:]


def _unreadable(expression: str, text: str) -> DataError:
    return DataError(
        f"Cannot read {expression!r} in the formula {text!r}. Put `backquotes` around unusual column names."
    )


def _restore(expression: str, aliases: Mapping[str, str], spellings: Mapping[str, str], quote: str) -> str:
    for translated in sorted(spellings, key=len, reverse=True):
        expression = expression.replace(translated, spellings[translated])
    return re.sub(r"_quoted\d+_", lambda match: quote + aliases.get(match[0], match[0]) + quote, expression)


def _split_random_terms(right: str, text: str) -> tuple[str, list[tuple[str, str]]]:
    """The fixed effects, and what stands before and from the bar of each term. In a function's call, | means "or"."""
    opened: list[re.Match[str]] = []
    fixed, terms, done, bar = "", [], 0, None
    for token in TOKEN.finditer(right):
        if token[0][-1] in "({":
            opened.append(token)
        elif token[0] == "|" and not any(bracket["call"] for bracket in opened):
            if len(opened) != 1 or right[: opened[0].start()].rstrip()[-1:] not in ("", "+"):
                raise DataError(f"Cannot read the random-effect term in {text!r}. Add it as in y ~ x + (x | id).")
            bar = token.start() if bar is None else bar
        elif token[0] in ")}" and opened:
            start = opened.pop().start()
            if bar is not None and not opened:
                terms.append((right[start + 1 : bar], right[bar : token.start()]))
                fixed, done, bar = fixed + right[done:start].rstrip().removesuffix("+"), token.end(), None
    return (fixed + right[done:]).strip().removeprefix("+").strip() or "1", terms


def _random_parts(
    term: tuple[str, str], subject: str, aliases: Mapping[str, str], spellings: Mapping[str, str]
) -> list[RandomPart]:
    """A part for each level that the term names: a/b stands for a, and a:b."""
    effects, rest = term
    written, grouping = (
        _restore(f"({effects}{rest})", aliases, spellings, "`"),
        rest.removeprefix("|").removeprefix("|"),
    )
    steps = [[name.strip() for name in step.split(":")] for step in grouping.split("/")]
    if not effects.strip() or not all(name.isidentifier() for step in steps for name in step):
        raise DataError(f"Cannot read the random-effect term {written}. Write it like (x | id) or (1 | id/session).")
    # Curves from a matrix have no name of their own for the subject, so lme4's usual one will do.
    subjects = {subject.strip().casefold()} | ({"id"} if subject == "subject" else set())
    parts, columns = [], []
    for step in steps:
        columns += [aliases.get(name, name).strip() for name in step]
        others = tuple(dict.fromkeys(name for name in columns if name.casefold() not in subjects))
        names_subject = any(name.casefold() in subjects for name in columns)
        parts.append(RandomPart(written, effects.strip(), not rest.startswith("||"), others, names_subject))
    return parts


def _variables(expression: str, text: str) -> list[str]:
    """The columns that `expression` uses. Anything but arithmetic and the listed functions is refused."""

    def walk(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in ("Sum", "contr.sum"):
            return []
        if isinstance(node, ast.Name):
            return [node.id]
        if isinstance(node, ast.Call) and ast.unparse(node.func) in (*FUNCTIONS, *HELPERS):
            return [name for child in (*node.args, *node.keywords) for name in walk(child)]
        if isinstance(node, PLAIN_SYNTAX):
            return [name for child in ast.iter_child_nodes(node) for name in walk(child)]
        raise DataError(
            f"The formula {text!r} may not contain {ast.unparse(node)!r}. Add that as a column of the data, "
            f"or use one of: {', '.join(sorted(name for name in FUNCTIONS if not name.startswith('np.')))}."
        )

    if expression.isidentifier():
        return [expression]
    try:
        return list(dict.fromkeys(walk(ast.parse(expression, mode="eval"))))
    except SyntaxError:
        raise _unreadable(expression, text) from None
