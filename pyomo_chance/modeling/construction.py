"""What the components share in how Pyomo makes them."""

from typing import Any

from pyomo.core.base.indexed_component import UnindexedComponent_set


def is_scalar(sets: tuple[Any, ...]) -> bool:
    return not sets or (sets[0] is UnindexedComponent_set and len(sets) == 1)


def awaits_discretization(component: Any) -> bool:
    """Whether pyomo.dae may yet add points to one of its index sets."""
    parts = component.index_set().subsets() if component.is_indexed() else ()
    continuous = (part for part in parts if hasattr(part, "get_discretization_info"))
    return any("scheme" not in part.get_discretization_info() for part in continuous)


def with_rollback(component: Any, construct: Any) -> None:
    """Pyomo leaves a component on its block when constructing it fails; this takes it off."""
    try:
        construct()
    except Exception:
        block = component.parent_block()
        if block is not None:
            block.del_component(component)
        raise
