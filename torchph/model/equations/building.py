"""`from_equations`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torchph.data.arrays import Array
from torchph.data.names import Names
from torchph.model.equations import arguments
from torchph.model.equations.forces import moved_to_source
from torchph.model.equations.parsing import NAME, Scope, point_at
from torchph.model.equations.parts import Formulas
from torchph.model.equations.trees import Tree
from torchph.model.equations.trials import Trials
from torchph.model.known import known_part
from torchph.model.part import Part
from torchph.model.port_hamiltonian import PortHamiltonian

# The trials hold J and R at thousands of points.
_MOST_STATES = 50
_ELSEWHERE = {
    "H": "An input acts through G, or steers J or R.",
    "G": "G is multiplied by the inputs already, and only J and R may hold one.",
    "source": "A source is constant. A force of the states goes in H or R, and one of an input in G.",
}


def from_equations(
    file: str | os.PathLike[str] | None = None,
    *,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    H: str | None = None,
    J: Array = None,
    R: Array = None,
    G: Array = None,
    source: Array = None,
    sensors: Mapping[str, str] | Sequence[str] | None = None,
    constants: Mapping[str, float] | None = None,
    fixed: Sequence[str] | None = None,
    definitions: Mapping[str, str] | None = None,
    measured: Sequence[str] | None = None,
    angles: Sequence[str] | None = None,
    delay: Array = None,
    outputs: Sequence[str] | None = None,
    time: str | None = None,
    units: Mapping[str, str] | None = None,
) -> PortHamiltonian:
    """Return the model dx/dt = (J − R) ∇H + G u + source, whose parts are formulas with named constants.

    A formula is text with + - * / **, numbers, names, pi and the functions abs, atan, cos, cosh, exp, hypot,
    log, max, min, sign, sin, sinh, sqrt, tan and tanh. It is parsed, and never run. The model is passive for
    all values of its constants, and equations that would not be are refused.

    Args:
        file: A YAML file with any of the arguments below. Those of the call take their place.
        states, inputs: Their names.
        H: The stored energy, a formula of the states.
        J, R: Each n rows of n formulas or numbers, which may hold states and inputs. R may be its diagonal
            alone. A part that is left out is zero.
        G: n rows of m, which may hold states. With one input, a flat list will do.
        source: A constant load or supply, as n formulas of the constants.
        sensors: A formula of the states and inputs for each sensor, by its name.
        constants: The first guess of each, by its name. It keeps its sign, and a guess of 0 may take either.
        fixed: The constants that are known, and that a fit leaves as they are.
        definitions: Formulas that others use by name, as in {"speed": "momentum / mass"}.
        measured: The states that a log holds, which must be the first ones. The default is all of them, or
            none if there are sensors.
        angles: The states that are angles, in radians.
        delay: The dead time of the inputs: one number, or one for each.
        outputs, time: The names of the outputs y = Gᵀ∇H, and of the time.
        units: The unit of any signal or constant, by its name. A log in other units is converted.
    """
    given = {name: value for name, value in locals().items() if name != "file"}
    called = {name: value for name, value in given.items() if value is not None}
    if file is None:
        return _model(given)
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f"file must be a path, not a {type(file).__name__}. Give the equations by keyword.")
    try:
        return _model(given | arguments.read_arguments(file, given) | called)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def _model(given: Mapping[str, Any]) -> PortHamiltonian:
    equations = _Equations(given)
    states, inputs, sensors = equations.states, equations.inputs, equations.sensors
    equations.require_passive()
    time, outputs = given["time"] or "t", arguments.name_list(given["outputs"], "outputs")
    units = arguments.named(given["units"], "units")
    arguments.name_list(
        units,
        "units",
        [*arguments.name_list(time, "time"), *states, *inputs, *outputs, *sensors, *equations.guesses],
    )
    delay = given["delay"].tolist() if hasattr(given["delay"], "tolist") else given["delay"] or 0
    model = PortHamiltonian(
        len(states),
        len(inputs),
        **{role: equations.part(role) for role in equations.texts},  # type: ignore[arg-type]
        delay=[
            arguments.number(own, "delay") for own in (delay if isinstance(delay, list | tuple) else [delay])
        ],
        names=Names(time=time, states=states, inputs=inputs, outputs=outputs, sensors=sensors, units=units),
    )
    measured = arguments.name_list(given["measured"], "measured", states)
    if set(measured) != set(states[: len(measured)]):
        raise ValueError(
            f"The measured states must come first in states, but {measured} do not. Change the order, or "
            f"read them as sensors: sensors={measured}."
        )
    model.n_hidden = 0 if given["measured"] is None and not sensors else len(states) - len(measured)
    return model


class _Equations:
    """The names, and the formulas of each part as `texts` and as `trees`."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        states, inputs = (arguments.name_list(given[key], key) for key in ("states", "inputs"))
        if not states or given["H"] is None:
            raise ValueError("Equations need at least the names of the states, and the energy H.")
        if max(len(states), len(inputs)) > _MOST_STATES:
            raise ValueError(
                f"Equations may have {_MOST_STATES} states and as many inputs. Build more as a network."
            )
        guesses, definitions = (arguments.named(given[key], key) for key in ("constants", "definitions"))
        arguments.require_distinct(
            {"states": states, "inputs": inputs, "constants": guesses, "definitions": definitions}
        )
        self.states, self.inputs = states, inputs
        self.guesses = {name: arguments.number(own, f"constants[{name!r}]") for name, own in guesses.items()}
        self.definitions = {
            k: arguments.formula(own, f"definitions[{k!r}]") for k, own in definitions.items()
        }
        self.fixed = arguments.name_list(given["fixed"], "fixed", guesses)
        self.angles = sorted(set(map(states.index, arguments.name_list(given["angles"], "angles", states))))
        self.sensors = arguments.name_list(given["sensors"], "sensors")
        readings = given["sensors"] if isinstance(given["sensors"], Mapping) else {k: k for k in self.sensors}
        n = len(states)
        self.texts: dict[str, list[list[str]]] = {"H": [[arguments.formula(given["H"], "H")]]}
        for role, columns in {"J": n, "R": n, "G": len(inputs), "source": 1}.items():
            self.texts[role] = arguments.table(given[role], role, n, columns)
        self.texts["sensor"] = [[arguments.formula(own, f"sensors[{k!r}]")] for k, own in readings.items()]
        self.scope = Scope([*states, *inputs, *guesses], self.definitions.items())
        self.trials = Trials(states, inputs, self.guesses, self.fixed)
        self.trees = {role: self._parsed(role) for role in self.texts}
        self._require_all_used(with_G=given["G"] is not None)
        zero = torch.zeros((), dtype=torch.float64)
        self.weights = {name: nn.Parameter(zero.clone(), name not in self.fixed) for name in guesses}

    def require_passive(self) -> None:
        for role in "JR":
            self.trials.require_mirrored(self.trees[role], role)
        self.trials.require_semidefinite(self.trees["R"])
        if not self.trials.fall(self.trees["H"][0][0]):
            return
        H, self.texts["source"] = moved_to_source(self.trees, self.states, self.guesses)
        self.texts["H"] = [[H]]
        self.trees |= {role: self._parsed(role) for role in ("H", "source")}
        if fall := self.trials.fall(self.trees["H"][0][0]):
            raise ValueError(
                f"H must have a lower bound for all values of the constants, or the model could give energy "
                f"for ever. But it falls without bound {fall}. If the rig never gets there, keep it out with "
                "abs or max, as in abs(gap + x), or by fixing constants. Write inertias by their masses and "
                "lengths, and give a constant load as source."
            )

    def part(self, role: str) -> Part | None:
        texts, trees = self.texts[role], self.trees[role]
        if not trees or (role == "source" and all(row[0].is_zero for row in trees)):
            return None
        used = self._names(role)
        if not used and role not in ("H", "sensor"):
            numbers = torch.tensor([[tree.value for tree in row] for row in trees], dtype=torch.float64)
            return known_part(numbers, role, *numbers.shape)
        words = {word for row in texts for text in row for word in NAME.findall(text)}
        for name in reversed(self.definitions):
            words.update(NAME.findall(self.definitions[name]) if name in words else ())
        constants = [name for name in self.guesses if name in used]
        return Formulas(
            role,
            texts,
            self.states,
            self.inputs,
            [pair for pair in self.definitions.items() if pair[0] in words],
            constants,
            torch.tensor([self.guesses[name] for name in constants], dtype=torch.float64),
            [self.weights[name] for name in constants],
            self.angles if role == "H" else [],
        )

    def _parsed(self, role: str) -> list[list[Tree]]:
        return [[self._entry(role, i, j) for j in range(len(row))] for i, row in enumerate(self.texts[role])]

    def _entry(self, role: str, i: int, j: int) -> Tree:
        text = self.texts[role][i][j]
        label = f"sensors[{self.sensors[i]!r}]" if role == "sensor" else f"{role}[{i}, {j}]"
        label = {"H": "H", "source": f"source[{i}]"}.get(role, label)
        tree = self.scope.parse(text, label)
        barred = {"H": self.inputs, "G": self.inputs, "source": self.states + self.inputs}.get(role, [])
        for word in NAME.finditer(text):
            if found := self.scope.trees.get(word[0], self.scope.trees["pi"]).names.intersection(barred):
                raise point_at(
                    text, *word.span(), f"{label} cannot depend on {min(found)!r}. {_ELSEWHERE[role]}"
                )
        self.trials.require_finite(tree, label)
        return tree

    def _names(self, role: str) -> frozenset[str]:
        return frozenset().union(*(tree.names for row in self.trees[role] for tree in row))

    def _require_all_used(self, *, with_G: bool) -> None:
        used = frozenset().union(*map(self._names, self.trees))
        if idle := [name for name in self.guesses if name not in used]:
            raise ValueError(f"No formula uses the constant {idle[0]!r}. Remove it, or mend the formula.")
        if idle := [name for name in self.inputs if name not in used and not with_G]:
            raise ValueError(f"The input {idle[0]!r} does nothing. Give G, or let it steer J or R.")
