"""A study: one tuning job."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from pydantic import PrivateAttr, ValidationError, model_validator

from adaptor.core.capabilities import Capabilities
from adaptor.core.configuration import Configuration, Value
from adaptor.core.formatting import suggest
from adaptor.errors import InputError
from adaptor.study.base import Section, as_number, given_keys, table_of, with_default
from adaptor.study.conditions import Conditions
from adaptor.study.constraints import Constraint, equate_a_float, parse
from adaptor.study.goals import check_goals, goal_cautions, with_goal_defaults
from adaptor.study.messages import InvalidStudyError, explain
from adaptor.study.search import ALLOCATING, STORED, SWEEPS
from adaptor.study.sections import DEFAULT_SAMPLES, Sampling
from adaptor.study.tables import SourceCosts, StudyTables
from adaptor.study.target import TargetTable, capabilities_of

AnySection = TypeVar("AnySection", bound=Section)

FEW_BLOCKS = 8
"""The default of `promotion.blocks` where a change of configuration is slow."""
CANDIDATES = 3
"""The default of `rollout.candidates` where adaptor allocates the events."""

SOURCE_COSTS = "source_costs"
"""The key of a definition that has the study's `SourceCosts`."""

_RUN_SETTINGS: dict[str, Any] = dict.fromkeys(
    ("target", "apply", "measure", "parallel", "store", "operations", "limits", "watch"), True
)
_RUN_SETTINGS["search"] = {"deadline"}
_RUN_SETTINGS["rollout"] = {"candidates"}


class Study(StudyTables):
    _file: Path | None = PrivateAttr(None)
    _variables: frozenset[str] | None = PrivateAttr(None)
    _target_key: str = PrivateAttr("target")

    if not TYPE_CHECKING:  # The signatures are pydantic's.

        def __init__(self, /, **tables):
            with _as_invalid_study_error():
                super().__init__(**tables)

        # Without this mark, pydantic would route every validation through __init__.
        __init__.__pydantic_base_init__ = True

        @classmethod
        def model_validate(cls, obj, **options):
            with _as_invalid_study_error():
                return super().model_validate(obj, **options)

    @model_validator(mode="before")
    @classmethod
    def _defaults_by_target(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        target = capabilities_of(data)
        # A gradual rollout protects users. A sweep is taken to run on a test bed, unless the target is known as live.
        is_sweep = str(table_of(data, "search").get("strategy")) in SWEEPS
        has_users = not is_sweep if target.is_live is None else target.is_live
        if not (has_users and target.splits_traffic):
            data = with_default(data, "rollout", steps=[1.0])
        sampling = table_of(data, "sampling")
        if target.window_seconds > 0 and (seconds := as_number(sampling.get("warmup_seconds"))) > 0:
            # A window is read some time after it ends, so the clock cannot tell which ones overlap the warm-up.
            windows = math.ceil(round(seconds / target.window_seconds, 9))
            if 0 <= as_number(sampling.get("warmup")) < windows:
                data = {**data, "sampling": {**sampling, "warmup": windows}}
        if target.switch_seconds and data.get("apply"):
            data = with_default(data, "promotion", blocks=_few_blocks(table_of(data, "promotion").get("alpha")))
        is_sized = _sets_samples(data.get("sampling")) or given_keys(data.get("promotion")).get("samples")
        if target.is_watchable and not (is_sized or target.default_samples):
            data = with_default(data, "promotion", sequential=True)
        return with_goal_defaults(_with_default_samples(data, target), target)

    @model_validator(mode="after")
    def _check_across_tables(self) -> Self:
        kind, target = self.source_table and self.source_table.type, self.capabilities
        has_default_size = self.allocates_events or self.sampling.samples == target.default_samples
        if has_default_size and (kind or self.apply):
            self._source_costs = SourceCosts(target.default_samples, target.switch_seconds)
        try:
            Conditions(self.parameters)
        except InputError as error:
            raise ValueError(str(error)) from None
        for name in self.parameters:
            if name in self.situation:
                raise ValueError(f"'{name}' is both a parameter and a situation variable; keep one")
            if name == self.objective.metric:
                raise ValueError(f"'{name}' is both a parameter and the objective's metric; rename one")
        if self.target and (self.apply or self.measure):
            raise ValueError(
                "target: is the short form of [apply] and [measure], and cannot stand beside them. "
                "Rename it to [measure], or remove the other tables"
            )
        if self.watch and not target.is_watchable:
            raise ValueError(f"watch: a {kind} ends with its trace, so there is nothing to watch; remove the key")
        if target.sequential_because and (self.parallel.workers or self.parallel.dask):
            subject = "a study with [apply]" if self.apply else f"the {kind} target"
            raise ValueError(
                f"parallel: {subject} {target.sequential_because}, so its trials cannot run side by side. "
                "Remove the table; it is for a command, a function or CrowdNav"
            )
        if (self.rollout.candidates or 1) > 1 and (cause := self._why_one_candidate):
            raise ValueError(f"rollout.candidates: {cause}. Remove the key")
        if self.name in self.knowledge.studies:
            raise ValueError("knowledge.studies: a study already knows its own trials; remove its name")
        for index, listed in enumerate(self.search.configurations):
            try:
                self.complete(listed)
            except InputError as error:
                raise ValueError(f"search.configurations[{index}]: {error}") from None
        check_goals(self)
        return self

    @model_validator(mode="after")
    def _check_constraints(self) -> Self:
        parsed: list[Constraint] = []
        for index, text in enumerate(self.search.constraints):
            try:
                constraint = parse(text, self.parameters)
            except InputError as error:
                raise ValueError(f'search.constraints[{index}]: "{text}": {error}') from None
            if not constraint.holds(self.baseline):
                raise ValueError(f"search.constraints[{index}]: the baseline {constraint.breach(self.baseline)}")
            parsed.append(constraint)
            if equate_a_float(parsed, self.parameters):
                raise ValueError(
                    f'search.constraints[{index}]: with an earlier comparison, "{text}" is an equation, which cannot '
                    "bind a float parameter. Leave some room, or let the system work out one of the values"
                )
            for position, listed in enumerate(map(self.complete, self.search.configurations)):
                if not constraint.holds(listed):
                    raise ValueError(f"search.configurations[{position}]: it {constraint.breach(listed)}")
        return self

    @property
    def capabilities(self) -> Capabilities:
        """What the study's target can do."""
        return capabilities_of({"target": self.target, "apply": self.apply, "measure": self.measure})

    def max_candidates(self, by_default: bool) -> int:
        """The most candidates that share the traffic. `by_default` is whether several do if the key is not set."""
        can_share = self.rollout.splits_traffic and not self._why_one_candidate
        return self.rollout.candidates or (CANDIDATES if by_default and can_share else 1)

    @property
    def _why_one_candidate(self) -> str | None:
        if self.parallel.needs_workers:
            return "with [parallel], each trial has a system to itself"
        if self.capabilities.serves_several:
            return None
        subject = f"the {self.target.type} target" if self.target else "this pair of [apply] and [measure]"
        return f"{subject} serves one candidate at a time"

    @property
    def source_table(self) -> TargetTable | None:
        """The table that names the event source: [measure] or [target]."""
        return self.measure or self.target

    @property
    def can_apply(self) -> bool:
        """Whether the study's own tables reach a system that keeps a configuration. A test bed keeps none."""
        return bool(self.apply or (self.target and self.capabilities.is_live))

    @property
    def lacks_apply(self) -> bool:
        """Whether only a run in Python can put a configuration on the system. A test bed needs none put on it."""
        return not (self.apply or self.target)

    @property
    def variables(self) -> frozenset[str] | None:
        """The environment variables that the study file reads as `${NAME}`. None for a study without a file."""
        return self._variables

    @property
    def target_key(self) -> str:
        """The name of the table that `target_settings` reads, for messages: "target", "apply" or "measure"."""
        return self._target_key

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.parameters)

    @property
    def constraints(self) -> list[Constraint]:
        return [parse(text, self.parameters) for text in self.search.constraints]

    @property
    def baseline(self) -> Configuration:
        """The configuration in force until one is promoted."""
        return self.complete({name: parameter.baseline for name, parameter in self.parameters.items()})

    @property
    def cautions(self) -> list[str]:
        """Warnings about settings that are valid, but under which the study may not do what was meant."""
        return list(goal_cautions(self))

    def complete(self, values: Mapping[str, object]) -> Configuration:
        """Gives each missing or inactive parameter its baseline value. Raises InputError for a wrong name or value."""
        for name in values.keys() - self.parameters.keys():
            raise InputError(f"unknown parameter '{name}'. {suggest(name, self.parameters)}")
        configuration: Configuration = {}
        for name, parameter in self.parameters.items():
            value = parameter.admit(values.get(name, parameter.baseline))
            if value is None:
                raise InputError(
                    f"{name} = {values[name]!r} is not among the values of parameters.{name}, "
                    f"which takes {parameter.domain}"
                )
            configuration[name] = value
        return self.conditions.normalised(configuration)

    def read(self, values: Mapping[str, object]) -> dict[str, Value | None]:
        """Each parameter's value in a record, or None if the record has none that the parameter allows.

        An inactive parameter gets its baseline value, whatever the record has for it.
        """
        found: dict[str, Value | None] = {name: each.admit(values.get(name)) for name, each in self.parameters.items()}
        conditions = self.conditions
        return found | {name: conditions.baselines[name] for name in conditions.inactive(found)}

    def admit(self, values: Mapping[str, object]) -> Configuration | None:
        """The configuration that a record stands for, or None if an active parameter has none of its values."""
        found = {name: value for name, value in self.read(values).items() if value is not None}
        return found if len(found) == len(self.parameters) else None

    def allows(self, configuration: Configuration) -> bool:
        """Whether each parameter has one of its values, and each inactive one its baseline value."""
        found = {name: each.admit(configuration.get(name)) for name, each in self.parameters.items()}
        return found == self.admit(configuration)

    @classmethod
    def from_definition(cls, definition: Mapping[str, Any]) -> Self:
        """Rebuilds a study from what `definition` gave a journal."""
        tables = dict(definition)
        costs = SourceCosts(**tables.pop(SOURCE_COSTS, {}))
        study = cls.model_validate(tables, context=STORED)
        study._source_costs = costs
        return study

    def definition(self) -> dict[str, Any]:
        """The settings that affect decisions, for the journal. It leaves out addresses and secrets."""
        costs = {SOURCE_COSTS: asdict(self._source_costs)} if self._source_costs != SourceCosts() else {}
        return self.model_dump(mode="json", exclude=_RUN_SETTINGS) | costs

    @property
    def file(self) -> Path | None:
        """The absolute path that the study was loaded from, if any."""
        return self._file

    def resolve(self, path: str | Path) -> Path:
        """Resolves a path in the study, which is relative to the study file's folder."""
        return (self._file.parent if self._file else Path()) / Path(path).expanduser()

    def target_settings(self, model: type[AnySection]) -> AnySection:
        """Validates the keys of the part's own table, other than `type`. Raises InputError for a wrong one."""
        keys = (self.target.model_extra if self.target else None) or {}
        try:
            return model.model_validate(keys)
        except ValidationError as error:
            raise InputError(explain(error, self._file, within=self._target_key)) from None

    def with_target(self, table: Mapping[str, Any], key: str | None = None) -> Self:
        """A copy in which `target_settings` reads this table. `key` is the table's name in error messages."""
        study = self.model_copy(update={"target": TargetTable.model_construct(**table)})
        study._target_key = key or self._target_key
        return study


@contextmanager
def _as_invalid_study_error() -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        raise InvalidStudyError.of(error) from None


def _sets_samples(sampling: object) -> bool:
    """Whether the user chose `samples`, in a table, a dump of one, or its model."""
    if isinstance(sampling, Sampling):
        return "samples" in sampling.model_fields_set and not sampling.is_unsized
    keys = given_keys(sampling)
    return "samples" in keys and keys["samples"] != keys.get("filled_in")


def _with_default_samples(data: Mapping[str, Any], target: Capabilities) -> Mapping[str, Any]:
    """Fills in `sampling.samples`, and marks it as a mere default where adaptor sizes the trials."""
    search, sampling = given_keys(data.get("search")), data.get("sampling", {})
    # A replay's rows are few, and each is used once.
    is_default = "budget" not in search and search.get("strategy", "staged") in ALLOCATING and target.is_watchable
    is_unsized = ("events" in search or is_default) and not _sets_samples(sampling)
    if isinstance(sampling, Sampling):
        sampling = {"samples": sampling.samples} | {key: getattr(sampling, key) for key in sampling.model_fields_set}
    if not isinstance(sampling, Mapping):
        return data
    samples = sampling.get("samples", target.default_samples or DEFAULT_SAMPLES)
    table = {key: value for key, value in sampling.items() if key != "filled_in"} | {"samples": samples}
    return {**data, "sampling": (table | {"filled_in": samples}) if is_unsized else table}


def _few_blocks(alpha: object) -> int:
    """With n pairs of blocks, a paired permutation test's smallest p is 2^-n. That must be well below alpha."""
    return (
        max(FEW_BLOCKS, math.ceil(-math.log2(alpha)) + 3) if isinstance(alpha, float) and 0 < alpha < 1 else FEW_BLOCKS
    )
