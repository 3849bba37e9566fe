import json

import pytest
from typer.testing import CliRunner

from adaptor.cli import app


@pytest.fixture
def cli():
    """A command's JSON, without the cost of starting Python. Bad input raises InputError."""

    def run(*arguments):
        done = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)

    return run
