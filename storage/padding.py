"""Size classes, so that the size of a sealed object says little about what it holds."""

SMALLEST = 256


def size_class(size: int) -> int:
    """Padmé: round up so that only O(log log size) bits of the size show, at a cost of 12% at most."""
    if size <= SMALLEST:
        return SMALLEST
    exponent = size.bit_length() - 1
    mask = (1 << (exponent - exponent.bit_length())) - 1
    return (size + mask) & ~mask
