"""Rewrite an Abaqus input file in the part of that format which meshio reads rightly.

meshio ends a list at a comment, keeps only the last of two sets with one name, loses the sets of an included
file, and may give the set of an *ELEMENT line to the wrong block.
"""

import re
from pathlib import Path

import meshio
import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.errors import FileError

_DEEPEST_INCLUDE = 5
_SET_NAME = re.compile(r"(?i),\s*elset\s*=\s*([^,]*[^,\s])")
# Abaqus's elements for other physics have the nodes of those that meshio knows.
_TYPES = {
    r"(?:DC|AC|C)3D(4|6|8|10|20)[A-Z]*": r"C3D\1",
    r"(?:DC2D|AC2D|DCAX|CAX|CPE|CPS)([34])[A-Z]*": r"CPS\1",
    r"(?:DC2D|AC2D|DCAX|CAX|CPE|CPS)6[A-Z]*": "CPE6",
}


class AbaqusInput:
    """``text`` holds the nodes, the elements, and each list of a set under a number of its own."""

    def __init__(self, path: Path, remarks: list[str]) -> None:
        self._remarks = remarks
        self._of_blocks: list[str | None] = []
        self._of_lists: list[str] = []
        self._has_nodes = False
        _, *sections = re.split(r"(?m)^\*", _flattened(path, _DEEPEST_INCLUDE))
        self.text = "".join(self._rewritten(*section.partition("\n")[::2]) for section in sections)

    def sets(self, mesh: meshio.Mesh) -> dict[str, list[Array]]:
        """For each set, its rows in each block of the mesh that meshio has read from ``text``."""
        spellings: dict[str, str] = {}
        sets: dict[str, list[Array]] = {}

        def add(name: str, block: int, rows: Array) -> None:
            name = spellings.setdefault(name.upper(), name.strip('"'))
            members = sets.setdefault(name, [np.zeros(0, int) for _ in mesh.cells])
            members[block] = np.append(members[block], rows)

        for block, name in enumerate(self._of_blocks):
            if name:
                add(name, block, np.arange(len(mesh.cells[block])))
        for number, name in enumerate(self._of_lists):
            for block, rows in enumerate(mesh.cell_sets[str(number)]):
                add(name, block, rows)
        return sets

    def _rewritten(self, head: str, body: str) -> str:
        keyword = head.partition(",")[0].strip().upper()
        match = _SET_NAME.search(head)
        name = match[1] if match else None
        is_moved = keyword in ("INSTANCE", "SYSTEM", "NMAP") and body.strip()
        is_curvilinear = re.search(r"(?i)system\s*=\s*[CS]", head)
        if is_moved or (keyword == "NODE" and (self._has_nodes or is_curvilinear)):
            raise FileError(
                "It has several lists of nodes, a part that is moved, or coordinates that are not Cartesian, "
                "which meshio would read wrongly. Merge the parts, and write the file without parts and "
                "assemblies."
            )
        if keyword == "NODE":
            self._has_nodes = True
            return f"*NODE\n{body}"
        if keyword == "ELEMENT":
            self._of_blocks.append(name)
            return f"*ELEMENT, TYPE={_known_type(head)}\n{body}"
        if keyword != "ELSET" or not name:
            return ""
        if re.search(r"(?i)[a-z_]", body):
            self._remarks.append(
                f"Its set {name} is made of other sets, which are not added to it. Use those."
            )
            return ""
        if not re.search(r"(?i),\s*generate", head):
            return self._listed(name, "", body)
        ranges = [re.findall(r"\d+", line) for line in body.splitlines() if line.strip()]
        return "".join(self._listed(name, ", GENERATE", ",".join([*one, "1"][:3]) + "\n") for one in ranges)

    def _listed(self, name: str, options: str, body: str) -> str:
        self._of_lists.append(name)
        return f"*ELSET, ELSET={len(self._of_lists) - 1}{options}\n{body}"


def _flattened(path: Path, depth: int) -> str:
    """The text without comments and empty lines, and with the files that it includes."""

    def included(match: re.Match[str]) -> str:
        other = path.parent / match[1].strip('"')
        if not (depth and other.is_file()):
            raise FileError(
                f"It includes {other}, which is missing or includes itself. Keep the files together."
            )
        return _flattened(other, depth - 1)

    lines = (line.strip() for line in path.read_text("utf-8-sig", "replace").splitlines())
    text = "".join(f"{line}\n" for line in lines if line and not line.startswith("**"))
    text = re.sub(r"(?m)^(\*.*,)\n(?=[A-Za-z].*=)", r"\1", text)  # a keyword's line may go on
    return re.sub(r"(?im)^\*include\s*,\s*input\s*=\s*(.*)\n", included, text)


def _known_type(head: str) -> str:
    match = re.search(r"(?i)type\s*=\s*(\w+)", head)
    name = match[1].upper() if match else ""
    for pattern, known in _TYPES.items():
        name = re.sub(f"^{pattern}$", known, name)
    return name
