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


def take_shortcuts() -> None:
    """Only for a process of our own: nothing that Numba compiles from now on can be called.

    They lean on Numba's private names. If those change, that process is slower or fails, and a
    kernel that fails there is compiled in the usual way.
    """
    _make_no_machine_code()
    _remember_signatures()


def _make_no_machine_code() -> None:
    """Numba makes it for every helper, and we would throw it away."""
    generator = cpu_target.target_context.codegen()
    generator._library_class = _LibraryOfIR
    generator.set_env = lambda name, environment: None  # which would write into that code


def _remember_signatures() -> None:
    """Numba searches all its templates at every operator, and again in each round of inference."""
    context = cpu_target.typing_context
    resolve = context.resolve_function_type
    known: dict[Any, Any] = {}

    def remembering(function: Any, args: Any, keywords: Any) -> Any:
        if keywords:
            return resolve(function, args, keywords)
        call = function, tuple(args)
        if known.get(call) is None:
            known[call] = resolve(function, args, keywords)
        return known[call]

    context.resolve_function_type = remembering
