"""Write api.md from the docstrings: python docs/build_api.py"""

import inspect
import re
from pathlib import Path

import tircal_stream as tc

INTRODUCTION = """\
# The Python API

This page lists everything that `import tircal_stream as tc` offers, all of which stays supported in
later releases. Submodules other than `lab` are internal. The page is built from the docstrings by
`python docs/build_api.py`, so `help(tc.calibrate)` says the same.

Every function raises `InputError` for a wrong call or for input that it refuses, and
`ProcessingError` for a failure during work. Warnings go to the logger `tircal_stream`. A path may
be text or a `pathlib.Path`.
"""
FIRST = ("calibrate", "iter_scans", "calibrate_scan", "open_dataset", "fit")
SUPPORTED_MEMBERS = ("to_dict", "ok", "band", "radiance", "brightness_temperature")


def table(heading, body):
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", body, re.MULTILINE)
    rows = [f"| `{name}` | {' '.join(text.split())} |" for name, text in entries]
    return "\n".join([f"| {heading} | Meaning |", "|---|---|", *rows])


def markdown(docstring, returned=""):
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        if title in ("Args", "Attributes"):
            paragraph = table("Parameter" if title == "Args" else "Attribute", body)
        elif title == "Returns":
            paragraph = f"**Returns** `{returned}`. {' '.join(body.split())}"
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def plain(annotation):
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    return re.sub(r"\b(?:tircal_stream|collections|pathlib)[\w.]*\.", "", text)


def call(name, function):
    """The signature without its types, which would hide the names."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"


def describe_function(name, function):
    returned = plain(inspect.signature(function).return_annotation)
    return (
        f"### {name}\n\n`{call(name, function)}`\n\n{markdown(inspect.getdoc(function), returned)}"
    )


def describe_class(name, kind):
    members = []
    for member_name, member in {**vars(kind.__base__), **vars(kind)}.items():
        if member_name in SUPPORTED_MEMBERS and isinstance(member, property):
            members.append(f"- `{member_name}`: {inspect.getdoc(member)}")
        elif member_name in SUPPORTED_MEMBERS and inspect.isfunction(member):
            members.append(f"- `{call(member_name, member)}`: {inspect.getdoc(member)}")
    parts = [f"### {name}", markdown(inspect.getdoc(kind)), "\n".join(members)]
    return "\n\n".join(filter(None, parts))


def sections(module, prefix, functions_title, types_title):
    names = sorted(module.__all__, key=lambda name: FIRST.index(name) if name in FIRST else 99)
    found = {prefix + name: getattr(module, name) for name in names}
    yield f"## {functions_title}"
    yield from (describe_function(n, f) for n, f in found.items() if inspect.isfunction(f))
    yield f"## {types_title}"
    yield from (describe_class(n, kind) for n, kind in found.items() if inspect.isclass(kind))


def page():
    parts = [
        INTRODUCTION.strip(),
        *sections(tc, "", "Functions", "Results and errors"),
        *sections(tc.lab, "lab.", "The laboratory's functions", "The laboratory's results"),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
