"""What a file must say of each kernel. A rule returns the columns of its draws, or None if it has none."""

from torchph.model.checks.entry import Entry, Rules


def check_kernel(entry: Entry, n: int, smooth: bool) -> int | None:
    """Check a kernel of n variables. A `smooth` one will be differentiated."""
    return entry.apply(RULES, "a kernel", n, smooth)


def _positive(entry: Entry, name: str, width: int | None) -> None:
    value = entry.tensor(name) if width is None else entry.tensor(name, *entry.broadcast(name, width))
    entry.require(value > 0, f"{name} must be positive")


def _width(entry: Entry, n: int) -> int:
    """Check what all elementary kernels have, and return how many variables they act on."""
    width = n if entry["dims"] is None else len(entry.indices(entry["dims"], "dims", n))
    entry.require(width > 0, "dims must not be empty")
    _positive(entry, "lengthscale", width)
    return width


def _constant(entry: Entry, n: int, smooth: bool) -> int:
    _positive(entry, "value", None)
    return 0


def _matern(entry: Entry, n: int, smooth: bool) -> int:
    allowed = (1.5, 2.5) if smooth else (0.5, 1.5, 2.5)
    entry.require(entry.number("nu") in allowed, f"nu must be one of {allowed}")
    return _width(entry, n) + 1


def _periodic(entry: Entry, n: int, smooth: bool) -> int:
    _positive(entry, "period", width := _width(entry, n))
    return 2 * width + 1


def _polynomial(entry: Entry, n: int, smooth: bool) -> None:
    _width(entry, n)
    entry.count("degree", 1)
    entry.number("offset")


def _combination(entry: Entry, n: int, smooth: bool) -> int | None:
    terms = entry.children("terms")
    # The constructor would merge them, which moves the columns of the draws.
    entry.require(all(term.node.kind != entry.node.kind for term in terms), "terms must not be of that class")
    widths = [check_kernel(term, n, smooth) for term in terms]
    return None if None in widths else sum(filter(None, widths)) + len(terms) * (entry.node.kind == "Sum")


def _square(entry: Entry, n: int, smooth: bool) -> int | None:
    width = check_kernel(kernel := entry.child("kernel"), n, smooth)
    return width if width is None or kernel.node.kind == "Gaussian" else 2 * width


RULES: Rules = {
    "Constant": _constant,
    "Gaussian": lambda entry, n, smooth: _width(entry, n) + 1,
    "Matern": _matern,
    "Periodic": _periodic,
    "Polynomial": _polynomial,
    "Sum": _combination,
    "Product": _combination,
    "Square": _square,
}
