"""Compiles the kernels along with the package. All else is in pyproject.toml."""

import sys
from pathlib import Path
from types import ModuleType

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

# A bare stand-in for the package, whose own __init__ needs NumPy and the kernels.
sys.modules["dolfhjb"] = ModuleType("dolfhjb")
sys.modules["dolfhjb"].__path__ = [str(Path(__file__).resolve().parent / "dolfhjb")]

from dolfhjb.kernels.binding.build import SOURCES, VARIANTS, BuildError, build, library_name  # noqa: E402


class BuildKernels(build_ext):
    def run(self):
        self._folder().mkdir(parents=True, exist_ok=True)
        try:
            for variant in VARIANTS:
                if not (self._folder() / library_name(variant)).exists():
                    build(self._folder(), variant)
        except BuildError as error:
            raise CompileError(str(error)) from None

    def get_outputs(self):
        return [str(self._folder() / library_name(variant)) for variant in VARIANTS]

    def get_output_mapping(self):
        return {}

    def _folder(self):
        is_in_place = self.inplace or self.editable_mode
        return SOURCES if is_in_place else Path(self.build_lib, "dolfhjb", "kernels")


# The extension marks the wheel as specific to its platform.
setup(ext_modules=[Extension("dolfhjb.kernels.kernels", [])], cmdclass={"build_ext": BuildKernels})
