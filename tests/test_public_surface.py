"""What has been released must keep working. tests/released/surface/ has it, one fact a line."""

from functools import cache
from importlib.metadata import version

import pytest
from typer.testing import CliRunner

from adaptor.cli import app
from surface import PARTS, pinned
from systems import in_process


@cache
def present(part):
    return set(PARTS[part]())


def still_suffices(fact, part):
    """Whether the fact lists the keys that a table required, and the table now requires only some of those."""
    table, _, keys = fact.partition(" requires: ")
    now = [each.partition(" requires: ")[2] for each in present(part) if each.startswith(f"{table} requires: ")]
    return bool(keys) and any(set(each.split(", ")) <= {"nothing", *keys.split(", ")} for each in now)


@pytest.mark.parametrize("part", PARTS)
def test_nothing_released_is_removed_or_changed(part):
    gone = sorted(fact for fact in pinned(part) - present(part) if not still_suffices(fact, part))
    assert not gone, "\n".join(["Users rely on these. Put them back:", *gone])


@pytest.mark.parametrize("part", PARTS)
def test_all_that_is_public_is_pinned(part):
    new = sorted(present(part) - pinned(part))
    assert not new, "\n".join(["If these are to stay for ever, pin them with `python tests/surface.py`:", *new])


def test_version_is_the_package_s():
    assert in_process("--version") == f"adaptor {version('adaptor')}\n"


@pytest.mark.parametrize("width", [50, 80])
def test_help_cuts_off_no_command(width):
    listed = CliRunner().invoke(app, ["--help"], terminal_width=width).stdout.partition("Commands:")[2]
    assert "worker" in listed
    assert "..." not in listed
