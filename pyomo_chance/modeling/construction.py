"""What the two components share in how Pyomo makes them."""

from typing import Any

from pyomo.core.base.indexed_component import UnindexedComponent_set


def is_scalar(sets: tuple[Any, ...]) -> bool:
    return not sets or (sets[0] is UnindexedComponent_set and len(sets) == 1)


def with_rollback(component: Any, construct: Any) -> None:
    """Pyomo leaves a component on its block when constructing it fails; this takes it off."""
    try:
        construct()
    except Exception:
        block = component.parent_block()
        if block is not None:
            block.del_component(component)
        raise
