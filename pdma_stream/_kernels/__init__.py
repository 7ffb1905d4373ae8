"""The loops that numba compiles, because they cannot be written as array operations. All of it is private.

`search/` finds delays over the backhaul, and `capacity.py` says what fits. `costs.py` and `room.py` join the
two into the cost model. `assign.py` is the loop that places services by a rule from `policies/`.

Machine code is cached under a hash of this folder and of `arrays.py`. So nothing here may import any other
part of the package: a change there would leave the cache stale.
"""
