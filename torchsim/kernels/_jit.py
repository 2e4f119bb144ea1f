"""Numba compilation that is cached on disk wherever that is possible."""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core import caching, codegen, compiler

from torchsim.kernels._constants import jit_enabled


class _ForgivingCache(caching.FunctionCache):
    """A cache only saves time, so a damaged file or a full disk must not stop a solve."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        cached = None
        try:
            cached = super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()  # an empty index, so that the next save replaces the damaged files
        if cached is None and sys.stderr and sys.stderr.isatty():
            print("torchsim: compiling a CPU kernel, once per installation", file=sys.stderr)
        return cached

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """`function` through Numba, without the GIL; as it is if Numba is turned off."""
    if not jit_enabled():
        return function
    dispatcher = numba.njit(nogil=True, **options)(function)
    dispatcher.compile = _collector_paused()(dispatcher.compile)
    with contextlib.suppress(RuntimeError, OSError):  # no folder for the cache can be written
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes millions of objects, and the collector would keep walking through them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    """Keeps its functions for their callers to link, and emits no machine code of its own."""

    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # makes and keeps the callers' copy
        # Numba looks up the module's global variables, so these alone go on to the engine.
        variables = (
            each for each in self._final_module.global_variables if "NumbaEnv" in each.name
        )
        self._final_module = llvm.parse_assembly("\n".join(map(str, variables)))
        super()._finalize_final_module()


class _LinkOnlyCompiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        library = _LinkOnlyLibrary(self.state.targetctx.codegen(), func.__qualname__)
        # These are private to Numba. A version without them compiles in its own, slower way.
        if all(hasattr(library, name) for name in ("_get_module_for_linking", "_final_module")):
            self.state.library = library
        return super().compile_extra(func)


def compiled_with_callers(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only compiled code calls.

    Numba would optimise it and emit its machine code once for itself, and once more for every
    level of callers above it. Here that happens once, in the `compiled` function at the top.
    """
    options |= {"no_cpython_wrapper": True, "pipeline_class": _LinkOnlyCompiler}
    return numba.njit(**options)(function)
