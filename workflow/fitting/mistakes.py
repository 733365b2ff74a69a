"""An error in a model file, told in the analyst's words and at the line that caused it."""

import ast
import inspect
import re
import sys
import traceback
from collections.abc import Sequence

import pandas as pd

from ..models.common.columns import ROLE_ADVICE, missing_column
from ..models.common.errors import InputError, nearest


def explained(error: Exception, name: str, text: str, tables: Sequence[pd.DataFrame]) -> InputError:
    if isinstance(error, SyntaxError):
        return InputError(f"{name}, line {error.lineno}: {error.msg}\n    {(error.text or '').strip()}")
    reason = _reason(error, tables).split(f" {ROLE_ADVICE}")[0]
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    places += [vars(error).get("written_at", ("", 0))]
    lines = [line for file, line in places if file == name and line]
    if not lines:
        return InputError(f"{name}: {reason}")
    line = _narrowed(ast.parse(text), lines[-1], reason)
    return InputError(f"{name}, line {line}: {reason}\n    {text.splitlines()[line - 1].strip()}")


def _reason(error: Exception, tables: Sequence[pd.DataFrame]) -> str:
    message, package = str(error), sys.modules["composae"]
    quoted = re.findall(r"'([^']*)'", message)
    if isinstance(error, InputError):
        return message
    if isinstance(error, KeyError) and tables and quoted and "pandas" in "".join(traceback.format_exception(error)):
        return str(missing_column(tables[0], quoted[0]))
    unexpected = re.match(r"(\w+)\.__init__\(\) got an unexpected keyword", message)
    if unexpected and unexpected[1] in package.__all__:
        known = list(inspect.signature(getattr(package, unexpected[1])).parameters)
        return f"{unexpected[1]} has no argument '{quoted[0]}'.{nearest(quoted[0], known)} It takes {', '.join(known)}."
    reason = f"{type(error).__name__}: {message.replace('.__init__()', '')}"
    if isinstance(error, NameError) and quoted and quoted[0] in package.__all__:
        return f"{reason}. Write ca.{quoted[0]}, after `import composae as ca`."
    if isinstance(error, NameError | AttributeError | ImportError) and quoted:
        return f"{reason}.{nearest(quoted[0 if isinstance(error, ImportError) else -1], package.__all__)}"
    return reason


def _narrowed(tree: ast.AST, line: int, reason: str) -> int:
    """A call may span many lines. Choose the one with the name or keyword that the message starts from."""
    named = re.search(r"(?<!\w)['`]([^'`]+)['`]|\b(\w+)=", reason)
    call = next((node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.lineno == line), None)
    if not (named and call):
        return line
    name = named[1] or named[2]
    if within := _lines_with(call, name):
        return min(within)
    elsewhere = {node.lineno for node in ast.walk(tree) if isinstance(node, ast.Constant) and node.value == name}
    return elsewhere.pop() if len(elsewhere) == 1 else line


def _lines_with(call: ast.Call, name: str) -> list[int]:
    nodes = list(ast.walk(call))
    keywords = [node.lineno for node in nodes if isinstance(node, ast.keyword) and node.arg == name]
    return keywords or [node.lineno for node in nodes if isinstance(node, ast.Constant) and node.value == name]
