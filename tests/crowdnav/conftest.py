import subprocess
from pathlib import Path

import pytest

from crowdnav.installation import require
from crowdnav.network import read_network
from crowdnav.town import generate_town


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    return read_network(generate_town(tmp_path_factory.mktemp("town")))


@pytest.fixture(scope="session")
def build_map(tmp_path_factory):
    """Makes a SUMO network from junctions at (x, y) and streets such as "ab", from a to b."""

    def build(junctions, streets, *options, speed=14):
        folder = tmp_path_factory.mktemp("map")
        nodes = "".join(f'<node id="{name}" x="{x}" y="{y}"/>' for name, (x, y) in junctions.items())
        edges = "".join(f'<edge id="{s}" from="{s[0]}" to="{s[1]}" speed="{speed}"/>' for s in streets)
        (folder / "nodes.xml").write_text(f"<nodes>{nodes}</nodes>")
        (folder / "edges.xml").write_text(f"<edges>{edges}</edges>")
        program = Path(require("sumo").SUMO_HOME) / "bin" / "netconvert"
        files = ["-n", "nodes.xml", "-e", "edges.xml", "-o", "map.net.xml", "--xml-validation=never"]
        subprocess.run([program, *files, *options], cwd=folder, check=True, capture_output=True)
        return folder / "map.net.xml"

    return build


@pytest.fixture(scope="session")
def village(build_map):
    """A block of two-way streets, and a one-way street to x, from which there is no way back."""
    junctions = {"a": (0, 0), "b": (200, 0), "c": (200, 200), "d": (0, 200), "x": (400, 0)}
    return build_map(junctions, ["ab", "ba", "bc", "cb", "cd", "dc", "da", "ad", "ac", "ca", "bx"])
