import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from adaptor.errors import AdaptorError, MissingExtraError
from crowdnav.installation import SYSTEM_PACKAGES, require

SCRIPT = Path(__file__).parents[2] / "scripts" / "system-libraries"
NO_LIBRARY = "libGL.so.1: cannot open shared object file: No such file or directory"


def test_sumo_is_not_imported_until_it_is_needed():
    code = "import sys, crowdnav.target; print([name for name in sys.modules if 'sumo' in name])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsumo", None)
    with pytest.raises(MissingExtraError, match="extra 'crowdnav'"):
        require("libsumo")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux's wheels need system libraries")
def test_a_missing_system_library_names_the_packages_and_prints_nothing(tmp_path, monkeypatch, capsys):
    (tmp_path / "needs_gl.py").write_text(f"print('Warning!')\nraise ImportError({NO_LIBRARY!r})")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(AdaptorError, match=f"libGL.*apt-get install {SYSTEM_PACKAGES}"):
        require("needs_gl")
    assert capsys.readouterr().out == ""


@pytest.fixture
def run_script(tmp_path):
    """Runs the script where its PATH holds only fakes, so that nothing is really installed."""

    def run(*, user, sudo=False, apt='echo "$@" >> apt.log', problem=NO_LIBRARY):
        programs = {
            "python": f'[ -e apt.log ] || {{ echo "{problem}" >&2; exit 1; }}',
            "id": f"echo {user}",
            "sudo": 'shift; "$@"' if sudo else "exit 1",
            "apt-get": apt,
        }
        for name, body in programs.items():
            if body:
                (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
                (tmp_path / name).chmod(0o755)
        for name in ("tail", "env", "flock"):
            (tmp_path / name).symlink_to(shutil.which(name))
        return subprocess.run([SCRIPT, "python"], env={"PATH": str(tmp_path)}, capture_output=True, text=True)

    return run


def test_the_script_is_silent_where_libsumo_loads(run_script, tmp_path):
    (tmp_path / "apt.log").touch()
    done = run_script(user=0)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert (tmp_path / "apt.log").read_text() == ""


@pytest.mark.parametrize("machine", [{"user": 0}, {"user": 1000, "sudo": True}])
def test_the_script_installs_the_libraries_where_it_may(run_script, tmp_path, machine):
    assert run_script(**machine).returncode == 0
    assert (tmp_path / "apt.log").read_text().endswith(f" {SYSTEM_PACKAGES}\n")


@pytest.mark.parametrize("machine", [{"user": 1000}, {"user": 0, "apt": None}, {"user": 0, "apt": "exit 100"}])
def test_the_script_prints_the_command_where_it_cannot_install(run_script, machine):
    done = run_script(**machine)
    assert done.returncode == 1
    assert f"sudo apt-get install {SYSTEM_PACKAGES}\n" in done.stderr


def test_the_script_installs_nothing_for_another_problem(run_script, tmp_path):
    done = run_script(user=0, problem="No module named libsumo")
    assert done.returncode == 1
    assert "No module named libsumo" in done.stderr
    assert not (tmp_path / "apt.log").exists()
