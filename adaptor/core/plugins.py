"""Finding a built-in class, or one that another package adds through an entry point, by its name."""

from __future__ import annotations

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from adaptor.core.formatting import suggest
from adaptor.errors import InputError


class Registry:
    def __init__(self, group: str, built_in: Mapping[str, str]) -> None:
        """`built_in` maps names to `module:attribute`. Nothing is imported until it is asked for."""
        self.group, self.built_in = group, built_in

    def find(self, name: str) -> str | None:
        """Returns the name's `module:attribute`, or None. A built-in name cannot be taken over."""
        return self.built_in.get(name) or self._installed().get(name)

    def load(self, name: str, key: str) -> Any:
        """Imports what the name stands for. An InputError starts with `key`, the study's key that holds the name."""
        if (reference := self.find(name)) is None:
            raise InputError(f"{key}: unknown value '{name}'. {suggest(name, self.names())}")
        try:
            return resolve_name(reference)
        except (ImportError, AttributeError) as error:
            raise InputError(f"{key}: '{name}' is installed, but {reference} cannot be loaded: {error}.") from error

    def names(self) -> list[str]:
        return list({**self.built_in, **self._installed()})

    def _installed(self) -> dict[str, str]:
        from importlib.metadata import entry_points

        return {each.name: f"{each.module}:{each.attr}" for each in entry_points(group=self.group)}
