"""All that users' scripts can rely on, as lines of text.

`python -m tests.surface` adds what is new to `surface.txt`. It never takes a line out.
"""

import ast
import importlib
import inspect
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from typing import get_args, get_type_hints

import typer

from monitor import cli
from monitor.core import clock
from monitor.core.settings.web import WebTable
from monitor.service.beds import Remote
from monitor.service.webhooks.site import load_webhooks
from monitor.store.database import Store
from monitor.web import actions, api, health, login, pages
from monitor.web.app import create_app
from monitor.web.station import Station

PINNED = Path(__file__).with_name("surface.txt")
_MODULES = "monitor", "monitor.features", "monitor.probing"
# Functions give these to users, so their constructors are internal.
_GIVEN = "Coherence", "PhaseClustering", "PhaseVariance", "PhaseEstimator"


def pinned():
    return set(PINNED.read_text("utf-8").splitlines())


def surface():
    """What is optional has a line of its own, so that adding it changes no other line."""
    return {*_python(), *_command("excitability", typer.main.get_command(cli.app)), *_routes()}


def _python():
    for module in map(importlib.import_module, _MODULES):
        for name in module.__all__:
            yield from _member(f"python {module.__name__}.{name}", getattr(module, name))


def _member(name, thing):
    if inspect.isclass(thing) and issubclass(thing, Exception):
        yield f"{name} is a {thing.__base__.__name__}"
    elif callable(thing) and thing.__name__ not in _GIVEN:
        yield from _signature(name, thing)
    else:
        yield name
    if inspect.isclass(thing):
        own = [base for base in thing.__mro__ if base.__module__.startswith("monitor")]
        yield from (f"{name}.{key}" for base in own for key in _attributes(base))
        for key, value in (item for base in own for item in vars(base).items()):
            if key.startswith("_"):
                continue
            if isinstance(value, property | cached_property):
                yield f"{name}.{key}"
            elif inspect.isroutine(method := getattr(thing, key)):
                yield from _member(f"{name}.{key}", method)


def _attributes(kind):
    """Give the public ones that a class's methods set."""
    for node in ast.walk(ast.parse(inspect.getsource(kind))):
        is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_set and ast.unparse(node.value) == "self" and not node.attr.startswith("_"):
            yield node.attr


def _signature(name, function):
    """Annotations are left out, since their text depends on NumPy's version."""
    signature = inspect.signature(function)
    given = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    yield f"{name}{inspect.Signature([each for each in given if each.default is each.empty])}"
    for place, each in enumerate(given, 1):
        if each.default is not each.empty:
            yield f"{name}: {each}" + f", at place {place}" * (each.kind != each.KEYWORD_ONLY)


def _command(name, command):
    needed, n_arguments = [], 0
    hints = command.callback and get_type_hints(inspect.unwrap(command.callback))
    for each in command.params:
        word = "/".join([*each.opts, *each.secondary_opts])
        if each.param_type_name == "argument":
            word = f"argument {(n_arguments := n_arguments + 1)}"
        kind = "flag" if getattr(each, "is_flag", False) else _kind(hints[each.name])
        facts = [kind, *["repeated"] * (each.multiple or each.nargs == -1)]
        facts += [] if each.default in (None, False) or each.required else [f"= {each.default}"]
        needed += [word] * each.required
        yield f"command {name}: {word} ({', '.join(facts)})"
    yield f"command {name}" + f" needs {', '.join(sorted(needed))}" * bool(needed)
    for word, below in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", below)


def _kind(hint):
    """Name the type within an optional or a list."""
    return _kind(get_args(hint)[0]) if get_args(hint) else hint.__name__


def _routes():
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        station = Station(home, Store(home), Remote(home), load_webhooks(home), clock.now)
        app = create_app(station, WebTable())
    # Some versions of FastAPI keep an included router's routes apart from the app's.
    routers = app, *(module.router for module in (actions, api, health, login, pages))
    for route in (route for router in routers for route in router.routes):
        for method in set(getattr(route, "methods", ())) - {"HEAD"}:
            yield f"route {route.path} {method}"
    document = app.openapi()
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            for each in operation.get("parameters", ()):
                if each["in"] != "path":
                    need = ", needed" * each["required"]
                    yield f"route {path} {method.upper()}: {each['name']} ({each['in']}{need})"
    for name, schema in document["components"]["schemas"].items():
        yield from (f"schema {name}.{field}" for field in schema.get("properties", ()))


def _pin():
    before, now = pinned(), surface()
    PINNED.write_text("".join(f"{line}\n" for line in sorted(before | now)), "utf-8")
    print("\n".join(f"+ {line}" for line in sorted(now - before)) or "Nothing is new.")
    if gone := sorted(before - now):
        sys.exit("\n".join(["These are pinned, and gone or changed:", *gone]))


if __name__ == "__main__":
    _pin()
