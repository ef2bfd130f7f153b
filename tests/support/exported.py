"""Compile an exported law with warnings as errors, and call it."""

import ctypes
import subprocess

import numpy as np

FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror", "-O2"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-g"]


class Exported:
    def __init__(self, law, folder, controls, prefix="controller"):
        self.bytes, self._controls = law.export_c(folder, prefix=prefix), controls
        (folder / "size.c").write_text(
            f'#include "{prefix}.h"\nlong size(void) {{ return sizeof({prefix}_state); }}\n'
        )
        sources = [folder / f"{prefix}.c", folder / "size.c"]
        subprocess.run(
            ["cc", *FLAGS, "-shared", "-fPIC", *sources, "-o", folder / "law.so", "-lm"], check=True
        )
        library = ctypes.CDLL(str(folder / "law.so"))
        self._step, self._state = library[f"{prefix}_step"], ctypes.create_string_buffer(library.size())
        self._step.argtypes = [
            ctypes.c_void_p,
            ctypes.c_void_p,
            ctypes.c_double,
            ctypes.c_void_p,
            ctypes.c_void_p,
        ]
        library[f"{prefix}_reset"](self._state)

    def __call__(self, given, t, parameters=None):
        given, values, u = np.array(given, float), np.array(parameters or [], float), np.empty(self._controls)
        pointer = values.ctypes.data if parameters else None
        self.status = self._step(self._state, given.ctypes.data, t, pointer, u.ctypes.data)
        return u
