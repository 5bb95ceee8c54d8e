"""Turning TOML values into the option objects that their type annotations ask for."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import nearest

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotation marks"}


class Schema:
    """Converts values, and collects in `faults` each key that is wrong, with the cause.

    `stand_ins` has, for a class that TOML cannot hold, the one that says where to read it.
    """

    def __init__(self, stand_ins: Mapping[type, Any]) -> None:
        self._stand_ins = stand_ins
        self.faults: list[tuple[str, str]] = []

    def table(self, values: Mapping[str, Any], hints: Mapping[str, Any], place: str = "") -> dict[str, Any]:
        converted = {}
        for key, value in values.items():
            here = f"{place}.{key}" if place else key
            if key in hints:
                converted[key] = self._value(value, hints[key], here)
            else:
                hint = nearest(key.lower(), hints) or f"; the keys here are {', '.join(hints)}"
                self.faults.append((here, f"unknown key{hint}"))
        return converted

    def _value(self, value: Any, hint: Any, place: str) -> Any:
        choices = [each for choice in _choices(hint) for each in _choices(self._stand_ins.get(choice, choice))]
        fitting = next((choice for choice in choices if _fits(value, choice)), None)
        if fitting is None:
            self.faults.append((place, f"must be {' or '.join(map(_describe, choices))}, not {_shown(value)}"))
            return None
        origin, arguments = get_origin(fitting), get_args(fitting)
        if dataclasses.is_dataclass(fitting):
            return self._dataclass(value, fitting, place)
        if origin is Mapping:
            return self._mapping(value, arguments[0], arguments[1], place)
        if origin is Sequence:
            return [self._value(item, arguments[0], f"{place}[{k}]") for k, item in enumerate(value)]
        return tuple(value) if origin is tuple else value

    def _dataclass(self, values: dict[str, Any], kind: Any, place: str) -> Any:
        before = len(self.faults)
        fields, hints = dataclasses.fields(kind), get_type_hints(kind)
        arguments = self.table(values, {field.name: hints[field.name] for field in fields}, place)
        for field in fields:
            if field.name not in values and field.default is field.default_factory:  # both are MISSING
                self.faults.append((f"{place}.{field.name}", "is missing"))
        try:
            return kind(**arguments) if len(self.faults) == before else None
        except InputError as error:
            messages = [problem.message for problem in error.problems] or [str(error)]
            self.faults.extend((place, message) for message in messages)
            return None

    def _mapping(self, values: dict[str, Any], key_kind: type, hint: Any, place: str) -> dict[Any, Any]:
        converted = {}
        for key, value in values.items():
            if key_kind is int and not re.fullmatch("0|-?[1-9][0-9]{0,17}", key):
                self.faults.append((f"{place}.{key}", "the keys of this table are indices of elements, such as 0"))
            else:
                converted[key_kind(key)] = self._value(value, hint, f"{place}.{key}")
        return converted


def _choices(hint: Any) -> list[Any]:
    """TOML has no functions and no null: a key is left out instead."""
    options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    return [option for option in options if option is not NoneType and get_origin(option) is not Callable]


def _fits(value: Any, hint: Any) -> bool:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal:
        return any(type(value) is type(option) and value == option for option in arguments)
    if origin is Mapping or dataclasses.is_dataclass(hint):
        return isinstance(value, dict)
    if origin is tuple:
        return isinstance(value, list) and len(value) == len(arguments) and all(map(_fits, value, arguments))
    if origin is Sequence:
        return isinstance(value, list)
    return type(value) is hint or (hint is float and type(value) is int)


def _describe(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal:
        return " or ".join(map(_shown, arguments))
    if origin is tuple:
        return 'a pair such as ["line", 7]' if len(arguments) == 2 else 'a table, index and sign, as ["line", 7, -1]'
    if origin is Sequence:
        return "a list of tables, each under its own [[name]]" if dataclasses.is_dataclass(arguments[0]) else "a list"
    return _WORDS.get(hint, "a table")


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list" if len(value) > 3 else repr(value)[:60]
    return str(value).lower() if isinstance(value, bool) else repr(value)[:60] if isinstance(value, str) else str(value)
