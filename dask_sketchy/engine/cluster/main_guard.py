"""Telling the user that a script lacks `if __name__ == "__main__":`.

A local worker process imports the user's script as it starts. Without the guard it runs the whole script
again, and dies when it comes to start a cluster of its own.
"""

import ast
import multiprocessing
import sys
import traceback
from contextlib import suppress
from pathlib import Path

ADVICE = (
    "Each local worker imports your script again, so put the script's work, with its call of connect, "
    'under `if __name__ == "__main__":`.'
)


def stop_if_imported_by_worker() -> None:
    """End a worker that is running the script again, with one line instead of a chain of tracebacks."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(ADVICE)


def is_unguarded() -> bool:
    """Whether this call comes from a script's top level, outside any `if` that tests `__name__`."""
    script = vars(sys.modules["__main__"])
    if getattr(script.get("__spec__"), "name", "").endswith("__main__"):  # workers do not import a package's
        return False
    stack = traceback.walk_stack(None)
    lines = [line for frame, line in stack if frame.f_globals is script and frame.f_code.co_name == "<module>"]
    with suppress(KeyError, OSError, SyntaxError, ValueError):  # an interactive session has no file
        tests = (
            node for node in ast.walk(ast.parse(Path(script["__file__"]).read_bytes())) if isinstance(node, ast.If)
        )
        guards = [range(t.lineno, (t.end_lineno or 0) + 1) for t in tests if "__name__" in ast.unparse(t.test)]
        return bool(lines) and not any(lines[-1] in guard for guard in guards)
    return False
