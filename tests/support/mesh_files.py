"""Write small gmsh files from the format's description, with no help from the library that reads them."""

import struct

import numpy as np

# gmsh's number and the dimension of each kind of element
KINDS = {
    "point": (15, 0),
    "line": (1, 1),
    "triangle": (2, 2),
    "quad": (3, 2),
    "tetrahedron": (4, 3),
    "hexahedron": (5, 3),
    "triangle6": (9, 2),
    "quad9": (10, 2),
}
FORMATS = [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)]


def gmsh_file(points, entities, names=(), version="2.2", binary=False):
    """``entities`` are (kind, rows of point indices, groups). ``names`` are (dimension, number, name)."""

    def record(layout, *values):
        return struct.pack("=" + layout, *values) if binary else (" ".join(map(str, values)) + "\n").encode()

    def section(name, *lines, is_text=not binary):
        return b"".join([f"${name}\n".encode(), *lines, b"" if is_text else b"\n", f"$End{name}\n".encode()])

    points = [[*map(float, point), 0.0, 0.0][:3] for point in points]
    entities = [(*KINDS[kind], (np.array(rows) + 1).tolist(), groups) for kind, rows, groups in entities]
    header = section("MeshFormat", f"{version} {int(binary)} 8\n".encode(), record("i", 1) * binary)
    if names:
        lines = [f'{dimension} {number} "{name}"\n'.encode() for dimension, number, name in names]
        header += section("PhysicalNames", b"%d\n" % len(names), *lines, is_text=True)
    body = (
        _version_2(points, entities, record, binary)
        if version == "2.2"
        else _version_4(points, entities, record)
    )
    return header + b"".join(section(name, *lines) for name, lines in body.items())


def _version_2(points, entities, record, binary):
    elements = []
    for entity, (code, _, rows, groups) in enumerate(entities, start=1):
        for row in rows:
            for group in groups or [0]:
                number = len(elements) + 1
                start = (code, 1, 2, number) if binary else (number, code, 2)
                values = (*start, group, entity, *row)
                elements.append(record("i" * len(values), *values))
    nodes = [record("iddd", number, *point) for number, point in enumerate(points, start=1)]
    return {"Nodes": [b"%d\n" % len(nodes), *nodes], "Elements": [b"%d\n" % len(elements), *elements]}


def _version_4(points, entities, record):
    entities = sorted(entities, key=lambda entity: entity[1])
    listing = [record("4Q", *(sum(entity[1] == dimension for entity in entities) for dimension in range(4)))]
    total = sum(len(entity[2]) for entity in entities)
    elements, numbers = [record("4Q", len(entities), total, 1, total)], iter(range(1, total + 1))
    for entity, (code, dimension, rows, groups) in enumerate(entities, start=1):
        box, bounds = ([0] * 6, [0]) if dimension else ([0] * 3, [])
        layout = f"i{len(box)}dQ{len(groups)}i{len(bounds)}Q"
        listing.append(record(layout, entity, *box, len(groups), *groups, *bounds))
        elements.append(record("3iQ", dimension, entity, code, len(rows)))
        # Node numbers need not be consecutive: these are multiples of ten.
        elements += [record(f"{len(row) + 1}Q", next(numbers), *(10 * n for n in row)) for row in rows]
    count = len(points)
    nodes = [record("4Q", 1, count, 10, 10 * count), record("3iQ", entities[-1][1], len(entities), 0, count)]
    nodes += [record("Q", 10 * number) for number in range(1, count + 1)]
    nodes += [record("3d", *point) for point in points]
    return {"Entities": listing, "Nodes": nodes, "Elements": elements}
