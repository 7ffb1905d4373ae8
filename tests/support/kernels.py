"""Compiles every kernel, and checks that each is only ever called as it is declared."""

import functools
import pkgutil
import sys
from importlib import import_module


def kernel_modules():
    package = import_module("pdma_stream._kernels")
    return [module.name for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]


def compile_all():
    for name in kernel_modules():
        import_module(name)
    compiler = import_module("pdma_stream._kernels.compiler")
    for kernel in compiler.KERNELS:
        compiler.compile_ahead(kernel)


def undeclared_calls():
    """A worker compiles only the declared types ahead. Any others would make a live tick wait."""
    compiler = sys.modules.get("pdma_stream._kernels.compiler")
    return {
        (kernel.__qualname__, signature)
        for kernel in (compiler.KERNELS if compiler else ())
        for signature in kernel.overloads
        if signature != _declared(kernel)
    }


@functools.cache
def _declared(kernel):
    return import_module("pdma_stream._kernels.signatures").signature_of(kernel.py_func)
