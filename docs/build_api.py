"""Write api.md from the docstrings: `python docs/build_api.py`."""

import ast
import dataclasses
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType

import gordax as gx

Public = type | FunctionType

PAGE = Path(__file__).with_name("api.md")
_MODULES = ("atoms", "sets", "nn", "cvxpy", "plot")
_TOPICS = {
    "cones": "Cones",
    "solvers": "Solvers",
    "linalg": "Solvers",
    "io": "Files",
    "domain": "Domain-Driven problems",
    "sets": "Domain-Driven problems",
    "tools": "Tools",
    "minimize": "Models",
    "modelling": "Models",
}
"""The heading for each folder. All others go under problems and solutions."""
_HEADING = re.compile(r"(Args|Arguments|Attributes|Returns|Raises|Yields):")


def public() -> dict[str, Public]:
    """Every public function and class, by the name that a user writes."""
    exported = {f"gx.{k}": v for k, v in vars(gx).items() if not k.startswith("_")}
    for name in _MODULES:
        module = getattr(gx, name, None)
        for member in getattr(module, "__all__", ()):
            exported[f"gx.{name}.{member}"] = getattr(module, member)
    ours = {k: v for k, v in exported.items() if callable(v) and _is_ours(v)}
    return dict(sorted(ours.items(), key=lambda item: item[0].lower()))


def docstring(value: Public) -> str:
    """The docstring in the source, and not one that is inherited or generated."""
    return ast.get_docstring(_definition(value)) or ""


def page() -> str:
    topics: dict[str, dict[str, Public]] = {}
    for name, value in public().items():
        topics.setdefault(_topic(name, value), {})[name] = value
    order = ["Models", "Problems and solutions", "Cones", "Solvers", "Files"]
    titles = [title for title in dict.fromkeys([*order, *topics]) if title in topics]
    index = [f"- **{t}:** {', '.join(map(_link, topics[t]))}" for t in titles]
    parts = [
        "# API reference",
        "`python docs/build_api.py` builds this page from the docstrings. "
        "`gx` stands for `import gordax as gx`.",
        "\n".join(index),
    ]
    for title in titles:
        parts.append(f"## {title}")
        for name, value in topics[title].items():
            parts += _entry(name, value)
    return "\n\n".join(parts) + "\n"


def _is_ours(value: Public) -> bool:
    return getattr(value, "__module__", "").partition(".")[0] == "gordax"


def _topic(name: str, value: Public) -> str:
    if name.count(".") == 2:
        return f"`{name.rpartition('.')[0]}`"
    package = value.__module__.split(".")[1]
    return _TOPICS.get(package, "Problems and solutions")


def _link(name: str) -> str:
    return f"[`{name.rpartition('.')[2]}`](#{name.replace('.', '').lower()})"


def _entry(name: str, value: Public) -> Iterator[str]:
    yield f"### {name}"
    if value is not gx.Status and not inspect.isabstract(value):
        call = value.__init__ if inspect.isclass(value) else value
        line = name + _signature(call, bound=inspect.isclass(value))
        yield f"```text\n{textwrap.fill(line, 88, subsequent_indent='    ')}\n```"
    yield _markdown(docstring(value))
    members = list(_members(value)) if inspect.isclass(value) else []
    if members:
        yield "\n".join(["**Members**", "", *members])


def _signature(function: FunctionType, bound: bool) -> str:
    """Without annotations, whose text depends on the libraries' versions."""
    parameters = list(inspect.signature(function).parameters.values())
    if bound:
        del parameters[0]
    plain = []
    for parameter in parameters:
        default = parameter.default
        if "0x" in repr(default) or repr(default) == "<factory>":
            default = ...
        plain.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(plain)).replace("Ellipsis", "...")


def _members(kind: type) -> Iterator[str]:
    """Documented fields and methods, but for those that a public base class shows."""
    shown = [base for base in kind.__mro__[1:] if base in public().values()]
    foreign = [base for base in kind.__mro__ if not _is_ours(base)]
    seen = {name for base in shown + foreign for name in dir(base)} - {"__call__"}
    seen |= {
        f.name
        for b in shown
        if dataclasses.is_dataclass(b)
        for f in dataclasses.fields(b)
    }
    for owner in filter(_is_ours, kind.__mro__):
        body = _definition(owner).body
        for node, following in itertools.zip_longest(body, body[1:]):
            name, label, text = _member(owner, node, following)
            if text and name not in seen and (name == "__call__" or name[0] != "_"):
                seen.add(name)
                yield f"- `{label}`: {textwrap.indent(_markdown(text), '  ').lstrip()}"


def _member(
    owner: type, node: ast.AST, following: ast.stmt | None
) -> tuple[str, str, str | None]:
    """The name, the label and the text of a statement in a class."""
    match node, following:
        case ast.FunctionDef(name=name) as function, _:
            decorators = set(map(ast.unparse, function.decorator_list))
            label = name
            text = ast.get_docstring(function)
            if not any("property" in decorator for decorator in decorators):
                bound = not decorators & {"staticmethod", "classmethod"}
                label += _signature(getattr(owner, name), bound)
            return name, label, text
        case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(text))):
            return name, name, inspect.cleandoc(text)
        case ast.Assign([ast.Name(id=name)], ast.Constant(str(text))), _:
            return name, name, text if owner is gx.Status else None
    return "", "", None


def _definition(value: Public) -> ast.ClassDef | ast.FunctionDef:
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def _markdown(text: str) -> str:
    """Turn sections such as `Args:` into lists."""
    lines = []
    listing = False
    for line in text.splitlines():
        if _HEADING.fullmatch(line):
            lines += [f"**{line[:-1].replace('Args', 'Arguments')}**", ""]
            listing = True
        elif listing and (item := re.fullmatch(r" {4}([*\w, ]+?): (.*)", line)):
            lines.append(f"- `{item[1]}`: {item[2]}" if item[1][0] != " " else line[6:])
        elif listing and line.startswith(" "):
            lines.append(line[6:] if line.startswith(" " * 8) else line.lstrip())
        else:
            lines.append(line)
            listing = listing and not line
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
