"""The default map: a random town of 430 junctions, the same one every time."""

from __future__ import annotations

import subprocess
from pathlib import Path

from adaptor.errors import AdaptorError
from crowdnav.installation import require

_LAYOUT = (
    "--rand",
    "--rand.iterations=430",
    "--rand.min-distance=80",
    "--rand.max-distance=220",
    "--rand.connectivity=0.9",
    "--tls.guess=true",
    "--seed=7",
)


def generate_town(folder: Path) -> Path:
    # The package's own program, since another SUMO on the PATH may lay out another town.
    program = Path(require("sumo").SUMO_HOME) / "bin" / "netgenerate"
    file = folder / "town.net.xml"
    try:
        subprocess.run(
            [str(program), *_LAYOUT, f"--output-file={file.name}"],
            cwd=folder,
            capture_output=True,
            text=True,
            check=True,
        )
    except OSError as error:
        raise AdaptorError(f"CrowdNav cannot run {program}: {error.strerror}.") from None
    except subprocess.CalledProcessError as error:
        raise AdaptorError(f"CrowdNav could not generate its town: {error.stderr.strip()}") from None
    return file
