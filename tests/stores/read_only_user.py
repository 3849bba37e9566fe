"""Runs commands as a user who may only read: `python read_only_user.py FOLDER COMMANDS`. It prints their results."""

import json
import os
import pwd
import sys

from typer.testing import CliRunner

from adaptor.cli import app


def results(commands):
    done = [CliRunner().invoke(app, command) for command in commands]
    return [[each.exit_code, str(each.exception or each.stdout)] for each in done]


if __name__ == "__main__":
    commands = json.loads(sys.argv[2])
    # The first time, in a copy that may be written. It also imports everything, since `nobody` may not reach Python.
    expected = results(commands)
    os.chdir(sys.argv[1])
    if os.getuid() == 0:
        os.setgroups([])
        os.setgid(pwd.getpwnam("nobody").pw_gid)
        os.setuid(pwd.getpwnam("nobody").pw_uid)
    print(json.dumps([expected, results(commands)]))
