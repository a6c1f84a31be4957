"""Every object that can be reached from another."""

import gc
import types

import numpy as np

_NOT_DATA = (type, types.ModuleType, types.CodeType, str, bytes, int, float)


def reachable(root, skip=lambda _: False):
    """Through attributes, containers, closures and the variables of suspended generators."""
    seen, stack = set(), [root]
    while stack:
        item = stack.pop()
        if id(item) in seen or isinstance(item, _NOT_DATA) or skip(item):
            continue
        seen.add(id(item))
        yield item
        if isinstance(item, types.FunctionType):
            stack += [item.__closure__, item.__defaults__]
        elif isinstance(item, types.GeneratorType):
            own = item.gi_frame.f_locals.values() if item.gi_frame else ()
            stack += [*own, item.gi_yieldfrom]
        else:
            stack += gc.get_referents(item)


def module_of(item):
    return type(item).__module__


def writable(root, skip=lambda _: False):
    """The arrays that can be changed."""
    found = reachable(root, skip)
    return [item for item in found if isinstance(item, np.ndarray) and item.flags.writeable]
