"""Changes that keep a problem the same, and so must keep its status and value."""

from dataclasses import dataclass, fields

OFFSETS = (2000.0, 2000.0, 2.46e6, 2.46e6, 1.7e9)  # A calendar year, a Julian date, Unix time.


@dataclass(frozen=True)
class Disguise:
    """The defaults change nothing. Scales and starts are powers of ten, and a pair is a range of them."""

    objective_scale: int | None = None
    row_scale: tuple[int, int] | None = None
    variable_scale: tuple[int, int] | None = None
    variable_shift: float | None = None
    feature_shift: float | None = None
    repeated_row: float | None = None  # The copy is this multiple of the row.
    repeated_column: int | None = None
    round_off: tuple[int, int] | None = None  # What stands in place of zeros.
    start: int | None = None

    @property
    def changes(self):
        pairs = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: value for name, value in pairs if value is not None}

    @property
    def labels(self):
        """For the tally. Shifts are kept apart, because the largest leaves only seven digits."""
        return [
            f"{name} {value:g}" if name.endswith("shift") else name for name, value in self.changes.items()
        ] or ["none"]

    def __str__(self):
        return ", ".join(f"{name}={value}" for name, value in self.changes.items()) or "no disguise"


def one_of(rng, options):
    return options[rng.integers(len(options))]


def decades(rng):
    low, high = sorted(rng.integers(-6, 7, 2).tolist())
    return one_of(rng, [(low, low), (high, high), (low, high), (low, high)])


DRAWS = {
    "objective_scale": lambda rng: one_of(rng, [-9, -6, -3, 3, 6, 9]),
    "row_scale": decades,
    "variable_scale": decades,
    "variable_shift": lambda rng: one_of(rng, OFFSETS),
    "feature_shift": lambda rng: one_of(rng, OFFSETS),
    "repeated_row": lambda rng: one_of(rng, [1.0, 3.0]),
    "repeated_column": lambda rng: int(rng.integers(4)),
    "round_off": lambda rng: one_of(rng, [(-17, -16), (-17, -16), (-40, -40), (-300, -300), (-300, -17)]),
    "start": lambda rng: one_of(rng, [-30, -12, -4, 0, 3, 6, 8]),
}


def draw(rng, applicable):
    """Mostly one change, so that a failure names its cause."""
    names = [name for name in DRAWS if name in applicable]
    # Few models have an intercept, so those that do use it more often.
    weights = [3 if name == "feature_shift" else 1 for name in names]
    count = min(rng.choice(4, p=[0.06, 0.7, 0.14, 0.1]), len(names))
    chosen = rng.choice(names, count, replace=False, p=[weight / sum(weights) for weight in weights]).tolist()
    if "feature_shift" in chosen and "variable_shift" in chosen:
        chosen.remove("variable_shift")  # Their product would leave no digits.
    return Disguise(**{name: DRAWS[name](rng) for name in chosen})
