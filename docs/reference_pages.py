"""A Sphinx extension: ``<!-- generated: NAME -->`` becomes Markdown made from the code."""

import importlib
import inspect
import re
from pathlib import Path

import typer.main

import napari_nlpca
from napari_nlpca import layers, metrics
from napari_nlpca._cli.app import app
from napari_nlpca._methods import METHODS
from napari_nlpca._methods.base import PRESETS, filled, parameters


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    escaped = ([str(cell).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)


def autodoc(module, name, members=True):
    kind = "class" if inspect.isclass(getattr(module, name)) else "function"
    options = "   :members:\n" if kind == "class" and members else ""
    return f"```{{eval-rst}}\n.. auto{kind}:: {module.__name__}.{name}\n{options}```"


def functions():
    described_elsewhere = {"metrics", *(method.__name__ for method in METHODS.values())}
    for module in (napari_nlpca, layers, metrics):
        yield f"## {module.__name__}"
        if module is not napari_nlpca:
            yield inspect.getdoc(module)
        names = sorted(set(module.__all__) - described_elsewhere, key=_main_job_first)
        yield from (autodoc(module, name) for name in names)


def _main_job_first(name):
    return not name.startswith("denoise"), name[0].isupper(), name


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
        yield f'`method="{method.name}"`. {method.citation} doi:{method.doi}'
        yield autodoc(napari_nlpca, method.__name__, members=False)
        yield table(["Parameter", "Range", *PRESETS, "Meaning"], rows)


def commands():
    group = typer.main.get_command(app)
    root = group.context_class(group, info_name=group.name, **group.context_settings)
    yield group.epilog
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=name, parent=root)
        records = (parameter.get_help_record(context) for parameter in command.params)
        yield f"## nlpca {name}"
        yield f"```text\nnlpca {name} {' '.join(command.collect_usage_pieces(context))}\n```"
        yield inspect.cleandoc(command.help)
        yield table(["Argument", "Meaning"], [[f"`{r[0]}`", r[1]] for r in records if r])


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
        yield inspect.getdoc(module)


PAGES = {page.__name__: page for page in (functions, method_parameters, commands, formats)}


def expand(_app, _name, source):
    def generated(match):
        return "\n\n".join(PAGES[match[1]]())

    source[0] = re.sub(r"^<!-- generated: (\w+) -->$", generated, source[0], flags=re.MULTILINE)


def setup(sphinx):
    sphinx.connect("source-read", expand)
