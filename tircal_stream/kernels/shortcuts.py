"""Work that Numba can leave out, since all that we want of it is a kernel's LLVM IR."""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.registry import cpu_target

# Kernels have no closures and no array expressions, and these search every line for them.
_NEEDLESS_PASSES = ("InlineClosureLikes", "NopythonRewrites")


class KernelCompiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (step, description)
            for step, description in pipeline.passes
            if step.__name__ not in _NEEDLESS_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class _LibraryOfIR(JITCodeLibrary):
    def _finalize_specific(self) -> None:
        """Here Numba would make machine code."""

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


def make_no_machine_code() -> None:
    """Numba makes it for every helper, and we throw it away.

    Nothing that Numba compiles from now on can be called, so this is only for a process of our own.
    It leans on Numba's private names: if they change, that process is slower or fails, and then the
    kernel is compiled in the usual way.
    """
    generator = cpu_target.target_context.codegen()
    generator._library_class = _LibraryOfIR
    generator.set_env = lambda name, environment: None  # which would write into that code
