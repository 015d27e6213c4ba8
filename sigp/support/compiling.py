"""How sigp's inner loops are compiled, and kept for later runs. NUMBA_DISABLE_JIT=1 runs them as Python.

numba optimizes each function together with all that it calls, so a deep call tree is optimized once for each of
its levels. Here a function is optimized and cached only when Python calls it. Called from compiled code, it is a
fragment of its caller.
"""

import gc
import logging
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property, partial, update_wrapper, wraps
from types import SimpleNamespace
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import config, njit, typeof
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.types.misc import unliteral
from numba.extending import overload

from sigp.support.caching import digest, fingerprint, keep, load

# Sums may be reordered and fused, but NaN and infinity keep their meaning: the checks rely on them.
_OPTIONS = {
    "no_cfunc_wrapper": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}
_TOOLS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
_ANSWERING: dict[type, set[str]] = defaultdict(set)  # the modules that answer questions for a struct's class
_LOG = logging.getLogger(__name__)


class _Fragment(JITCodeLibrary):
    """Code that is only ever linked into other code: it is not optimized, and gets no machine code of its own."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """With all that it calls, linked once here and not at every level. The linker keeps only what is called."""
        module = super()._get_module_for_linking().clone()
        for callee in reversed([*_callees(self, set())]):
            module.link_in(JITCodeLibrary._get_module_for_linking(callee), preserve=True)
        return module

    def get_pointer_to_function(self, name: str) -> int:
        return 0


def _callees(library: Any, seen: set[Any]) -> Iterator[Any]:
    """All that it calls, each after its own callees. Any other library than a fragment holds those already."""
    for callee in library._linking_libraries if isinstance(library, _Fragment) else ():
        if callee not in seen:
            seen.add(callee)
            yield from _callees(callee, seen)
            yield callee


class _FragmentCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Fragment(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


_AS_FRAGMENT = {"no_cpython_wrapper": True, "pipeline_class": _FragmentCompiler}


class _Cache(NullCache):
    """One function's machine code on disk, a file for each signature. Each miss is logged, at the level INFO."""

    def __init__(self, name: str, version: str) -> None:
        self._name, self._version = name, version

    def load_overload(self, signature: Any, context: Any) -> Any:
        kept: Any = load(self._name, self._version, _variant(signature, context.codegen()))
        if kept is None:
            _LOG.info("Compiling %s", self._name)
            return None
        rtsys.initialize(context)  # all that machine code needs; the compiler's own tables take far longer to load
        return CompileResult._rebuild(context, *kept)

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses hold in this process alone
            keep(self._name, self._version, _variant(signature, result.codegen), dumps(result._reduce()))


def _variant(signature: Any, codegen: Any) -> str:
    """All that shapes the code beside the function's own imports. An argument's class brings its answers along."""
    sources = fingerprint(_modules_of(signature))
    return digest(signature, sources, codegen.magic_tuple(), _TOOLS, config.BOUNDSCHECK, str(config.OPT))


def _modules_of(kinds: Iterable[Any]) -> Iterator[str]:
    for kind in kinds:
        if instance_class := getattr(kind, "instance_class", None):
            yield from (instance_class.__module__, *_ANSWERING[instance_class])
        yield from _modules_of([*getattr(kind, "members", {}).values(), *getattr(kind, "types", ())])


class _Function:
    """A function that Python and compiled code can both call."""

    def __init__(self, function: Any, **options: Any) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, _OPTIONS | options
        self._version = _version_of(function.__module__)  # now, while the source on disk is what was imported

    def __call__(self, *arguments: Any) -> Any:
        return self.whole(*arguments)

    @cached_property
    def whole(self) -> Any:
        function = self._function
        function.__qualname__ = f"{function.__name__}_{self._version}"  # which names its symbols
        dispatcher = njit(function, **self._options)
        dispatcher._cache = _Cache(f"{function.__module__}.{function.__name__}", self._version)
        return dispatcher

    @cached_property
    def _numba_type_(self) -> Any:
        fragment = njit(self._function, **self._options, **_AS_FRAGMENT)
        template = fragment.get_call_template  # it would compile anew for each constant that is passed
        fragment.get_call_template = lambda arguments, keywords: template(tuple(map(unliteral, arguments)), keywords)
        self._fragment = fragment
        return typeof(fragment)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call."""
    return function if config.DISABLE_JIT else _Function(function)


def in_place(function: Callable[..., Any]) -> Any:
    """As `compiled`, for one that allocates nothing. It counts no references, which cost as much as a sweep."""
    return function if config.DISABLE_JIT else _Function(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """As `in_place`, for the body of a hot loop: it is always merged into its caller."""
    return function if config.DISABLE_JIT else _Function(function, _nrt=False, forceinline=True)


def dispatched(declared: Callable[..., Any]) -> Any:
    """`functools.singledispatch` for compiled code: the class of the first argument picks the answer.

    `@declared.answer(Class)` gives that of one struct's class.
    """
    answers: dict[type, Callable[..., Any]] = {}

    @wraps(declared)
    def ask(subject: Any, *arguments: Any) -> Any:
        return answers[type(subject)](subject, *arguments)

    @overload(ask, jit_options={**_OPTIONS, **_AS_FRAGMENT, "_nrt": False}, strict=False)
    def _choose(subject: Any, *arguments: Any) -> Callable[..., Any]:
        return answers[subject.instance_class]

    def register(kind: type, answer: Callable[..., Any]) -> Callable[..., Any]:
        _ANSWERING[kind].add(answer.__module__)
        return answers.setdefault(kind, answer)

    ask.answer = lambda kind: partial(register, kind)  # type: ignore[attr-defined]
    return ask


def specialize(function: Any, *examples: Any) -> Callable[..., Any]:
    """Compile now for arguments of exactly these types. A call then skips the microseconds of type checks."""
    if config.DISABLE_JIT:
        return function
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and looking through them would take a fifth of its time
    try:
        return function.whole.compile(tuple(map(typeof, examples)))
    finally:
        if collecting:
            gc.enable()


@cache
def _version_of(module: str) -> str:
    return fingerprint([module, __name__, "sigp.support.structs"])
