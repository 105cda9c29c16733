"""Lists what programs can rely on. At a release, save its output as tests/data/surface/COMMIT.json.

$ python tests/support/public_surface.py
"""

import argparse
import inspect
import json

import tensorly as tl

import tensorly_ttt as ttt
from tensorly_ttt._files import cli

OPERATORS = ["add", "sub", "neg", "mul", "rmul", "truediv", "len", "iter", "getitem", "array"]


def parameters(function):
    """Name, kind and default of each, or None for what has no signature."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in signature.parameters.values()
    ]


def members(kind):
    names = {name for name in dir(kind) if not name.startswith("_")}
    names |= {f"__{name}__" for name in OPERATORS if hasattr(kind, f"__{name}__")}
    fields = dict.fromkeys(getattr(kind, "__dataclass_fields__", ()))
    found = {name: parameters(getattr(kind, name)) for name in names}
    return found | {name: None for name in fields if not name.startswith("_")}


def flags():
    (commands,) = (a for a in cli.parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"tensorly-ttt {command} {flag}": [action.nargs, repr(action.default)]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def surface():
    found = {}
    for module in (ttt, ttt.io, ttt.metrics):
        for name in module.__all__ + ["ZarrCodec"] * (module is ttt.io):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value)
            if inspect.isclass(value):
                found |= {f"{path}.{member}": each for member, each in members(value).items()}
    for label, space in {"tenalg": tl.tenalg, "decomposition": tl.decomposition}.items():
        found |= {f"tensorly.{label}.{name}": None for name in ttt.__all__ if hasattr(space, name)}
    return {"names": dict(sorted(found.items())), "flags": flags()}


if __name__ == "__main__":
    sections = [
        f'"{section}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for section, entries in surface().items()
    ]
    print("{" + ",\n".join(sections) + "}")
