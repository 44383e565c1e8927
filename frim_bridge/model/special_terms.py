"""Take R's `offset(...)` and `cbind(successes, failures)` out of the text of a formula."""

import re

from frim_bridge.errors import DataError

MARK = re.compile(r"""'[^']*'|"[^"]*"|[(),]""")


def split_counts(left: str, text: str) -> tuple[str, str | None]:
    """The response, and the failures if the left side is cbind(successes, failures)."""
    if not (call := re.match(r"cbind\s*\(", left)):
        return left, None
    arguments, end = _arguments(left, call.end())
    if end != len(left) or len(arguments) != 2 or not arguments[0].isidentifier() or not arguments[1]:
        raise DataError(f"Cannot read the left side of {text!r}. Write cbind(k, n - k), with k a column of successes.")
    return arguments[0], arguments[1]


def split_offsets(right: str, text: str) -> tuple[str, list[str]]:
    """The right side without its offsets, and what each of them holds."""
    offsets = []
    while call := re.search(r"(?<![\w.'\"])offset\s*\(", right):
        before, (arguments, end) = right[: call.start()].rstrip(), _arguments(right, call.end())
        alone = before[-1:] in ("", "+") and before.count("(") == before.count(")")
        if not alone or len(arguments) != 1 or not arguments[0] or right[end:].lstrip()[:1] not in ("", "+", "-"):
            raise DataError(f"Cannot read the offset in {text!r}. Add it as a term: y ~ x + offset(log(minutes)).")
        offsets.append(arguments[0])
        right = (before.removesuffix("+") + right[end:]).strip().removeprefix("+").strip() or "1"
    return right, offsets


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Those of the call whose bracket opens just before `start`, and where it ends. There are none if it never does."""
    arguments, depth = [], 1
    for mark in MARK.finditer(text, start):
        depth += (mark[0] == "(") - (mark[0] == ")")
        if not depth or (depth == 1 and mark[0] == ","):
            arguments.append(text[start : mark.start()].strip())
            start = mark.end()
        if not depth:
            return arguments, start
    return [], len(text)
