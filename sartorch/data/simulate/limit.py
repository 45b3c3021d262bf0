"""How much may be simulated at once."""

from sartorch.errors import InputError

_MOST_PIXELS = 1 << 32  # all are held in memory, at 4 bytes each


def require_simulable(images: int, side: int) -> None:
    """Refuse, before any work, more square images than memory could hold."""
    if images * side * side > _MOST_PIXELS:
        raise InputError(
            f"{images:,} images of {side} × {side} pixels are too many to simulate: at most {_MOST_PIXELS:,} pixels "
            "are. Lower data.simulate.per_class or data.simulate.scenes."
        )
