"""Write the manual's four reference pages from the code.

    python docs/reference_pages.py

On each page, what stands above the marker is kept and the rest is replaced.
"""

import importlib
import inspect
import re
import textwrap
from pathlib import Path

import typer.main

import napari_nlpca
from napari_nlpca import layers, metrics
from napari_nlpca._cli.app import app
from napari_nlpca._methods import METHODS
from napari_nlpca._methods.base import PRESETS, filled, parameters, reference

MARKER = "<!-- The rest is made from the code: run `python docs/reference_pages.py`. -->"
WIDTH = 100
# The sections of a NumPy docstring that list terms, each with an indented description.
LISTS = {"Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns", "See Also"}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    escaped = ([str(cell).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def wrapped(text, indent):
    whole_words = dict(break_long_words=False, break_on_hyphens=False)
    return textwrap.fill(" ".join(text.split()), WIDTH, subsequent_indent=indent, **whole_words)


def entries(section):
    """Each unindented line, with the indented lines that follow it."""
    return re.findall(r"^(\S.*)((?:\n+ .*)*)", section, flags=re.MULTILINE)


def term(line, description):
    name, _, kind = line.partition(" : ")
    names = ", ".join(f"`{each}`" for each in name.split(", "))
    if kind and description:
        names += f" ({kind})"
    text = description or kind
    return wrapped(f"- {names}: {text}" if text else f"- {names}", "  ")


def markdown(docstring):
    """The paragraphs of a NumPy docstring, in Markdown."""
    docstring = re.sub(r":DOI:`(.+?)`", r"doi:\1", docstring).replace("``", "`")
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    yield summary.strip()
    for title, section in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**"
        if title in LISTS:
            yield "\n".join(term(*entry) for entry in entries(section))
        elif title == "References":
            cited = (re.sub(r"^\.\. \[\w+\]", "-", "".join(entry)) for entry in entries(section))
            yield "\n".join(wrapped(paper, "  ") for paper in cited)
        elif title == "Examples":
            for part in section.strip().split("\n\n"):
                yield f"```pycon\n{part}\n```" if part.startswith(">>>") else part
        else:
            yield section.strip()


def call(name, function):
    """How it is called, without the annotations, which the docstring puts in words."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    arguments = str(inspect.Signature(bare)).replace("'", '"')
    return f"```text\n{wrapped(name + arguments, '    ')}\n```"


def described(name, thing, level=3):
    yield f"{'#' * level} {name}"
    if callable(thing):
        yield call(name, thing)
    yield from markdown(inspect.getdoc(thing))
    if inspect.isclass(thing):
        for member in (member for member in vars(thing) if not member.startswith("_")):
            value = getattr(thing, member)
            if inspect.isroutine(value) or isinstance(value, property):
                yield from described(f"{name}.{member}", value, level + 1)


def functions():
    described_elsewhere = {"metrics", *(method.__name__ for method in METHODS.values())}
    public = {
        module: sorted(set(module.__all__) - described_elsewhere, key=_main_job_first)
        for module in (napari_nlpca, layers, metrics)
    }
    for module, names in public.items():
        yield f"## {module.__name__}"
        if module is not napari_nlpca:
            yield from markdown(inspect.getdoc(module))
        yield table(["Name", "In short"], [_in_short(module, name) for name in names])
        for name in names:
            yield from described(name, getattr(module, name))


def _main_job_first(name):
    return not name.startswith("denoise"), name[0].isupper(), name


def _in_short(module, name):
    summary = next(markdown(inspect.getdoc(getattr(module, name))))
    return f"[`{name}`](#{name.lower()})", summary.splitlines()[0]


def method_parameters():
    for method in METHODS.values():
        presets = [filled(method(), preset) for preset in PRESETS]
        rows = []
        for name, declared in parameters(method).items():
            values = (getattr(preset, name) for preset in presets)
            shown = ["auto" if value is None else f"{value:g}" for value in values]
            limits = f"{declared.low:g} to {declared.high:g}"
            rows.append([f"`{name}`", limits, *shown, declared.help])
        yield f"## {method.title}"
        yield f'`method="{method.name}"`, or `method=napari_nlpca.{method.__name__}(...)`.'
        yield from markdown(inspect.getdoc(method))
        yield table(["Parameter", "Range", *PRESETS, "Meaning"], rows)
        yield wrapped(reference(method), "")


def commands():
    """From the declarations, since the layout of `--help` changes with Typer's version."""
    group = typer.main.get_command(app)
    yield group.epilog
    for name, command in group.commands.items():
        shown = [each for each in command.params if not each.hidden]
        usage = dict.fromkeys(_usage(each) for each in sorted(shown, key=lambda p: not p.required))
        yield f"## nlpca {name}"
        yield f"```text\n{' '.join(['nlpca', name, *usage])}\n```"
        yield inspect.cleandoc(command.help)
        if shown:
            yield table(["Argument", "Meaning"], [[f"`{_spelling(p)}`", p.help] for p in shown])


def _usage(parameter):
    if parameter.required:
        return _spelling(parameter).split(", ")[-1]
    return f"[{_spelling(parameter)}]" if parameter.param_type_name == "argument" else "[OPTIONS]"


def _spelling(parameter):
    value = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "argument":
        return value + ("..." if parameter.nargs == -1 else "")
    names = " / ".join([", ".join(sorted(parameter.opts, key=len)), *parameter.secondary_opts])
    return names if parameter.is_flag else f"{names} {value}"


def formats():
    """The docstring of every module that declares a FORMAT."""
    package = Path(napari_nlpca.__file__).parent
    modules = [
        importlib.import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
        for path in package.rglob("*.py")
        if re.search(r'^FORMAT = "napari-nlpca ', path.read_text(encoding="utf-8"), re.MULTILINE)
    ]
    for module in sorted(modules, key=lambda module: module.FORMAT):
        yield f"## {module.FORMAT.removeprefix('napari-nlpca ').capitalize()}"
        yield from markdown(inspect.getdoc(module))


PAGES = {
    Path(__file__).with_name(f"{name}.md"): paragraphs
    for name, paragraphs in [
        ("functions", functions),
        ("parameters", method_parameters),
        ("command-line", commands),
        ("formats", formats),
    ]
}


def current(page):
    """The text that the page should have."""
    introduction, _ = page.read_text(encoding="utf-8").split(MARKER)
    return introduction + "\n\n".join([MARKER, *PAGES[page]()]) + "\n"


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(current(page), encoding="utf-8", newline="\n")
