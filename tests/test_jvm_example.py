"""examples/jvm on the real JVM, with shorter runs."""

import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

import adaptor
from surface import ROOT
from systems import audit, write_study

# A runtime without the javac launcher usually has the compiler's module.
JAVAC = ["java", "--module", "jdk.compiler/com.sun.tools.javac.Main"]


def test_every_collector_starts_with_its_own_flags_and_reports_a_percentile():
    if not shutil.which("java"):
        pytest.skip("java is not installed")
    subprocess.run([*JAVAC, "-d", ".", ROOT / "examples/jvm/Workload.java"], check=True, timeout=300)
    tables = tomllib.loads((ROOT / "examples/jvm/study.toml").read_text("utf-8"))
    java, *flags, _, _ = tables["target"]["run"]
    # Each JVM writes the flags that it was given to a log of its own.
    logging = ["-XX:+UnlockDiagnosticVMOptions", "-XX:+LogVMOutput", "-XX:LogFile=jvm-%p.log"]
    tables["target"]["run"] = [java, *logging, *flags, "0", "0.5"]
    tables["sampling"]["samples"], tables["promotion"] = 2, {"enabled": False}
    changes = {"pause_ms": 5, "new_ratio": 8}
    listed = [{"collector": name, **changes} for name in ("Serial", "Parallel", "G1")]
    listed.append({"collector": "Z", "heap_mb": 320, "pretouch": True, **changes})
    tables["search"] |= {"strategy": "list", "configurations": listed}
    study = write_study(tables)
    result = adaptor.run(study)

    assert [(trial.status, trial.samples) for trial in result.trials] == [("completed", 2)] * 4
    assert all(trial.mean > 0 for trial in result.trials)
    logs = [path.read_text().partition("<args>")[2].partition("</args>")[0] for path in Path().glob("jvm-*.log")]
    assert {" ".join(log.split()[len(logging) :]) for log in logs} == {
        "-XX:+UseSerialGC -Xms256m -Xmx256m -XX:NewRatio=8",
        "-XX:+UseParallelGC -Xms256m -Xmx256m -XX:NewRatio=8",
        "-XX:+UseG1GC -Xms256m -Xmx256m -XX:MaxGCPauseMillis=5",
        "-XX:+UseZGC -Xms320m -Xmx320m -XX:+AlwaysPreTouch",
    }
    assert audit(study).ok
