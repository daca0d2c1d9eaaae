"""Declare an argument once, for Python, for the command line and for job files.

The arguments of a public function are the fields of a dataclass, and groups of them are shared by inheritance.
A field's docstring is its help, and a `Declared` in its annotation says whatever else its type does not.
`--help` reads them, so nothing here or in a declaration may import what is slow to load.
"""

import ast
import inspect
import sys
import textwrap
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cache, wraps
from itertools import pairwise
from typing import Annotated, Any, ClassVar, NamedTuple, ParamSpec, Self, TypeVar, get_args, get_origin

from .options import flag, known_keywords

P = ParamSpec("P")
A = TypeVar("A", bound="Arguments")
R = TypeVar("R")

PER_CHANNEL, PAIRS = "per channel", "pairs"
"""The forms of a flag that no type names: a number, or one for each channel; and NAME=VALUE, repeated."""


@dataclass(frozen=True, eq=False)
class Declared:
    check: Callable[[str, Any], Any] | None = None  # from the name and the value, to a plain value
    flag: Any = True  # False if only Python has it; the flag's type or form, if the field's does not imply it
    spellings: tuple[str, ...] = ()  # of the flag, if they are not just the name
    listed: Collection[str] = ()  # the names that stand in the help in place of {}


TEXT, PYTHON_ONLY = Declared(flag=str), Declared(flag=False)


class Argument(NamedTuple):
    parameter: inspect.Parameter
    declared: Declared
    help: str
    heading: str  # in `--help`


@dataclass(frozen=True)
class Arguments:
    heading: ClassVar[str]

    def __init_subclass__(cls, heading: str = "Parameters") -> None:
        cls.heading = heading

    @classmethod
    @cache
    def by_name(cls) -> dict[str, Argument]:
        """The positional ones, then the class's own, and then those of its groups."""
        parameters, found = inspect.signature(cls).parameters, dict[str, Argument]()
        for kind in cls.__mro__[:-2]:  # all but this base class and `object`
            for name in inspect.get_annotations(kind):
                if name in parameters and name not in found:
                    hint = parameters[name].annotation
                    hint, declared = get_args(hint) if get_origin(hint) is Annotated else (hint, Declared())
                    text = _docstrings(kind.__module__).get((kind.__name__, name), "")
                    text = " ".join(text.replace("{}", ", ".join(declared.listed)).split())
                    found[name] = Argument(
                        parameters[name].replace(annotation=hint), declared, text, vars(kind)["heading"]
                    )
        return {each.name: found[each.name] for each in fields(cls) if not each.kw_only} | found

    def checked(self) -> Self:
        """With each value as its check gives it back. Raises `InputError`."""
        values = {}
        for name, (parameter, declared, *_) in self.by_name().items():
            check = declared.check or (flag if parameter.annotation in (bool, bool | None) else None)
            if check and not (getattr(self, name) is None is parameter.default):
                values[name] = check(name, getattr(self, name))
        return replace(self, **values)


@cache
def _docstrings(module: str) -> dict[tuple[str, str], str]:
    """Those of the fields of a module's classes. Python keeps none, so they are read from its source."""
    found, source = {}, ""
    with suppress(OSError):  # a frozen program has none
        source = inspect.getsource(sys.modules[module])
    for kind in ast.parse(source).body:
        if isinstance(kind, ast.ClassDef):
            for pair in pairwise(kind.body):
                match pair:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        found[kind.name, name] = text
    return found


def public(arguments: Callable[P, A]) -> Callable[[Callable[[A], R]], Callable[P, R]]:
    """Turn a function of one `Arguments` into one that takes its fields, with their signature and their help."""
    by_name: dict[str, Argument] = arguments.by_name()  # type: ignore[attr-defined]
    described = (f"{name}\n{_indented(argument.help)}" for name, argument in by_name.items())
    section = "\n".join(["Parameters", "----------", *described, "", "Returns"])

    def decorate(function: Callable[[A], R]) -> Callable[P, R]:
        returned = inspect.signature(function).return_annotation
        signature = inspect.Signature(
            [each.parameter for each in by_name.values()], return_annotation=returned
        )

        @wraps(function)
        def call(*positional: P.args, **keywords: P.kwargs) -> R:
            known_keywords(function.__name__, keywords, by_name)
            signature.bind(*positional, **keywords)
            return function(arguments(*positional, **keywords))

        call.__signature__ = signature  # type: ignore[attr-defined]
        call.__annotations__ = {name: each.parameter.annotation for name, each in by_name.items()} | {
            "return": returned
        }
        call.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("Returns\n", f"{section}\n", 1)
        return call

    return decorate


def _indented(text: str) -> str:
    return textwrap.indent(textwrap.fill(text, 100), "    ")
