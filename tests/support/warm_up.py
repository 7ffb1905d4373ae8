"""Fills the cache of compiled code."""

from tests.support.kernels import compile_all

if __name__ == "__main__":
    compile_all()
