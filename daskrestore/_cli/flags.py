"""The flags that follow from a function's declared arguments, and how their text is parsed."""

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import NoneType
from typing import Annotated, Any, NamedTuple, get_args

from cyclopts import Parameter

from .._base.declare import PAIRS, PER_CHANNEL, Argument, Arguments
from .._base.errors import InputError


def literal(text: str) -> Any:
    """A number, true or false, or a tuple of numbers, if the text spells one; otherwise the text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for kind in (int, float):
        try:
            numbers = [kind(part) for part in text.replace("x", ",").split(",")]
        except ValueError:
            continue
        return numbers[0] if len(numbers) == 1 else tuple(numbers)
    return text


def keyed(pairs: Sequence[str]) -> dict[str, Any]:
    """The keywords that NAME=VALUE pairs spell. A value may be JSON."""
    keywords = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"Cannot read the option {pair!r}. Write NAME=VALUE.")
        try:
            keywords[name.replace("-", "_")] = json.loads(value)
        except ValueError:
            keywords[name.replace("-", "_")] = literal(value)
    return keywords


@dataclass(frozen=True, kw_only=True)
class Printing(Arguments):
    json: bool = False
    """Print the outcome as JSON."""
    quiet: bool = False
    """Print only warnings and errors."""


class Flag(NamedTuple):
    argument: Argument
    kind: Any  # what the command line, or a job file, reads it as
    parse: Callable[[Any], Any] | None  # what makes the argument's value of any text
    shown: bool = True  # in `--help`

    @property
    def is_required(self) -> bool:
        return self.argument.parameter.default is inspect.Parameter.empty

    def value(self, given: Any) -> Any:
        if self.parse is literal and isinstance(given, list):  # a job's, with one for each of its inputs
            return list(map(literal, given))
        return self.parse(given) if self.parse and isinstance(given, str | list) else given


def flags_of(arguments: type[Arguments], paths: Sequence[str] = ()) -> dict[str, Flag]:
    """By name. The `paths` are flags whatever their declarations say, and stay text."""
    flags = {}
    for keyword, argument in arguments.by_name().items():
        if (name := (*argument.declared.spellings, keyword)[0]) in paths:
            flags[name] = Flag(argument, str, None)
        elif argument.declared.flag:
            flags[name] = Flag(argument, *_form(argument.parameter.annotation, argument.declared.flag))
    return flags


def _form(hint: Any, declared: Any) -> tuple[Any, Callable[[Any], Any] | None]:
    """A flag's type, and the parser of its text. An argument of several types is read as a literal."""
    if declared is not True:
        return {PER_CHANNEL: (float | str, literal), PAIRS: (list[str], keyed)}.get(
            declared, (declared, None)
        )
    kind, *others = [each for each in get_args(hint) if each is not NoneType] or [hint]
    return (kind, None) if kind in (bool, int, float, str) and not others else (str, literal)


def keywords_of(flags: Mapping[str, Flag], given: Mapping[str, Any]) -> dict[str, Any]:
    """The function's keywords for some flags' values: all but those that say how to print."""
    passed = (name for name in given if name not in Printing.by_name())
    return {flags[name].argument.parameter.name: flags[name].value(given[name]) for name in passed}


def _option(name: str, flag: Flag) -> inspect.Parameter:
    (own, declared, help, heading), spelled = flag.argument, f"--{name.replace('_', '-')}"
    negative = f"--no{spelled[1:]}" if flag.kind is bool and own.default is not False else ()
    names = [f"--{each}" for each in declared.spellings] or spelled
    shown = Parameter(name=names, help=help, group=heading, negative=negative, show=flag.shown)
    return own.replace(name=name, kind=own.KEYWORD_ONLY, annotation=Annotated[flag.kind, shown])


def _path(name: str, flag: Flag, named: bool) -> inspect.Parameter:
    own, annotation = flag.argument.parameter, Annotated[str, Parameter(help=flag.argument.help)]
    if named:
        return own.replace(annotation=annotation)
    return inspect.Parameter(name, own.POSITIONAL_ONLY, annotation=annotation)


def with_flags(
    function: Callable[..., int], doc: Any, flags: Mapping[str, Flag], paths: Sequence[str], named: bool
) -> Callable[..., int]:
    """What cyclopts calls, to give a function the flags that were typed. `named` paths may be flags too."""
    parameters = [_path(name, flags[name], named) for name in paths]
    parameters += [_option(name, flag) for name, flag in flags.items() if name not in paths]
    signature = inspect.Signature(parameters)

    def command(*positional: Any, **keywords: Any) -> int:
        return function(signature.bind(*positional, **keywords).arguments)

    command.__signature__, command.__doc__ = signature, doc  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command
