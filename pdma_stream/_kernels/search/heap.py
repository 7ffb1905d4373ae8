"""A binary heap of stations by delay, in two arrays, for compiled searches."""

from pdma_stream._kernels.compiler import inner
from pdma_stream.arrays import Floats, Indices


@inner
def push(heap_ms: Floats, heap_station: Indices, size: int, ms: float, station: int) -> int:
    """Returns the new size."""
    hole = size
    while hole and heap_ms[(hole - 1) >> 1] > ms:
        parent = (hole - 1) >> 1
        heap_ms[hole], heap_station[hole], hole = heap_ms[parent], heap_station[parent], parent
    heap_ms[hole], heap_station[hole] = ms, station
    return size + 1


@inner
def drop_least(heap_ms: Floats, heap_station: Indices, size: int) -> int:
    """Removes the entry at index 0. Returns the new size."""
    size -= 1
    last_ms, hole = heap_ms[size], 0
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += child + 1 < size and heap_ms[child + 1] < heap_ms[child]
        if heap_ms[child] >= last_ms:
            break
        heap_ms[hole], heap_station[hole], hole = heap_ms[child], heap_station[child], child
    heap_ms[hole], heap_station[hole] = last_ms, heap_station[size]
    return size
