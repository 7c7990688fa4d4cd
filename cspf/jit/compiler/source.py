"""The syntax tree of a kernel, from its file."""

import ast
from functools import lru_cache
from pathlib import Path
from types import CodeType

from cspf.jit.cache import digest


class NoSourceError(Exception):
    """A kernel's file is missing, or no longer holds the code that was imported."""


def definition(code: CodeType) -> ast.FunctionDef:
    """The `def` that this code was compiled from."""
    try:
        return _definitions(Path(code.co_filename).read_bytes())[digest(code)]
    except (OSError, SyntaxError, KeyError):
        raise NoSourceError(code.co_name) from None


@lru_cache(16)
def _definitions(text: bytes) -> dict[str, ast.FunctionDef]:
    """Every function of a file, by the digest of its code."""
    tree = ast.parse(text)
    nodes = {
        (min([node.lineno, *(part.lineno for part in node.decorator_list)]), node.name): node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
    }
    codes = [compile(tree, "", "exec", dont_inherit=True)]
    for code in codes:
        codes += [one for one in code.co_consts if isinstance(one, CodeType)]
    places = {digest(code): (code.co_firstlineno, code.co_name) for code in codes}
    return {key: nodes[place] for key, place in places.items() if place in nodes}
