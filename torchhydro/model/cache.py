"""Decompositions already made in this process, so that the models of a sweep or comparison share them."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from threading import Lock

import numpy as np
from torch import Tensor


class TensorCache:
    """Forgets the least recently used tensors once they pass `capacity` bytes."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._entries: OrderedDict[str, Tensor] = OrderedDict()
        self._lock = Lock()

    def get(self, recipe: object, arrays: list[np.ndarray], compute: Callable[[], Tensor]) -> Tensor:
        digest = hashlib.sha256(repr((recipe, [array.shape for array in arrays])).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        key = digest.hexdigest()
        with self._lock:
            tensor = self._entries.pop(key, None)
        if tensor is None:
            tensor = compute()
        with self._lock:
            self._entries[key] = tensor
            while sum(entry.nbytes for entry in self._entries.values()) > self.capacity:
                self._entries.popitem(last=False)
        return tensor

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


DECOMPOSITIONS = TensorCache(capacity=256 * 2**20)
