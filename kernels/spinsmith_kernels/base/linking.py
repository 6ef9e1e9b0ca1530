"""Makes a kernel's bits independent of what its process has compiled or loaded before.

Numba gives each kernel a copy of the kernels that it calls, and optimises that copy again, which with fast-math
may reorder its sums. The copy is a weak symbol, so it gives way to any earlier one of that name. A worker that
compiled a kernel would then compute other bits than one that read it from the cache. Here the copies are private.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_MANGLED = "_ZN"  # Compiled Python functions begin so, and Numba's own run-time support does not.
_WRAPPER = "_ZN7cpython"


class _Library(JITCodeLibrary):  # type: ignore[misc]
    _is_adding_wrapper = False

    def add_ir_module(self, module: Any) -> None:
        """The wrapper that unpacks Python's arguments is long, and optimising it would save nanoseconds a call."""
        wrappers = [each for each in module.functions if each.name.startswith(_WRAPPER)]
        for wrapper in wrappers:
            wrapper.attributes.add("noinline")
            wrapper.attributes.add("optnone")
        self._is_adding_wrapper = bool(wrappers)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        if self._is_adding_wrapper:
            module.data_layout = self._codegen._data_layout
        else:
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        weak = (each for each in self._final_module.functions if each.linkage == Linkage.linkonce_odr)
        self._copies = [each.name for each in weak if each.name.startswith(_MANGLED)]
        for name in self._copies:
            self._final_module.get_function(name).linkage = Linkage.internal

    def _get_module_for_linking(self) -> Any:
        """A caller gets the copies as weak ones, so that it keeps one of each."""
        module = super()._get_module_for_linking()
        for name in self._copies:
            module.get_function(name).linkage = Linkage.linkonce_odr
        return module


class SelfContained(Compiler):  # type: ignore[misc]
    """Numba's compiler, with machine code that calls only its own copies."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self.state.library is None:
            self.state.library = _Library(self.state.targetctx.codegen(), "kernel")
            self.state.library.enable_object_caching()
