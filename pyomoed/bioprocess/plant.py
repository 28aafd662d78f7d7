"""Tanks and settlers, joined by streams into one Pyomo model."""

from __future__ import annotations

import graphlib
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.dae import ContinuousSet

from pyomoed.bioprocess.blocks import Signal, add_expression, add_parameter, attach, positive, units_and_doc
from pyomoed.bioprocess.petersen import Label, Petersen, as_dict, check_name, number
from pyomoed.bioprocess.settler import Settler
from pyomoed.bioprocess.vessels import Stream, Tank, Vessel
from pyomoed.errors import ModelError, listing
from pyomoed.experiment.profiles import Ramps, Steps
from pyomoed.model.model import Model

# A number or a profile is the default of an input. A function of time returns a Pyomo expression.
InputValue = float | Steps | Ramps | Callable[[Any], Any]
MAX_LAYERS = 100


class Plant:
    """Builds a Pyomo model in which one Petersen matrix acts in any number of tanks.

    A tank without streams is a batch. One with an overflow keeps its volume `V`, and in any other `V` is a
    state, as in a fed-batch. The matrix's parameters stand on `block`, and all tanks share them.

    A flow or a KLa becomes an input, with the given number, `Steps` or `Ramps` as its default. Given as a
    function of time that returns a Pyomo expression, it becomes a schedule or a controller instead.

    Parameters
    ----------
    matrix : Petersen
        The processes that take place in every tank.
    rate_scale : float
        The factor that converts the matrix's rates to the plant's unit of time: 1 / 24 for rates per day in a plant
        that runs in hours.
    time_unit : str, optional
        The unit of the plant's time, such as "d". It also gives the KLa and the conversion rates their units.
    volume_unit : str, optional
        The unit of its volumes, such as "m**3". With `time_unit`, it also gives the flows theirs.

    Raises
    ------
    ModelError
        `matrix` is no `Petersen`, or a unit cannot be read.
    """

    def __init__(
        self,
        matrix: Petersen,
        *,
        rate_scale: float = 1.0,
        time_unit: str | None = None,
        volume_unit: str | None = None,
    ) -> None:
        if not isinstance(matrix, Petersen):
            raise ModelError(f"A Plant takes a Petersen matrix, not a {type(matrix).__name__}.")
        self.matrix = matrix
        self.block = pyo.ConcreteModel()
        self.block.t = ContinuousSet(bounds=(0, 1))
        self._rate_scale = positive(rate_scale, "rate_scale")
        params = {n: add_parameter(self.block, n, v, matrix._label(n)) for n, v in matrix.parameters.items()}
        self._constants = matrix._constants(params)
        self._stoichiometry = matrix._stoichiometry(self._constants)
        self._vessels: list[Vessel] = []
        self._outlets: list[Stream] = []
        self._inputs: dict[str, Any] = {}
        self._schedules: list[tuple[Any, str, Signal]] = []
        self._finished = False
        self._time_unit, self._volume_unit = time_unit, volume_unit

    def add_tank(
        self, name: str | None = None, *, volume: float = 1.0, initial: Mapping[str, float] | None = None
    ) -> BlockData:
        """Add a stirred tank.

        Parameters
        ----------
        name : str, optional
            The name of its block. One tank may go without a name: its `S` is then `S`, and not `name.S`.
        volume : float
            Its volume, or its initial volume where that changes.
        initial : dict, optional
            The initial concentrations by component. Those left out start at 0.

        Returns
        -------
        Pyomo block
            It holds a variable for each component, the matrix's terms, `rate[process]` and `conversion[component]`.

        Raises
        ------
        ModelError
            The name is taken, or a component is unknown.
        """
        size, start = positive(volume, "A tank's volume"), self.matrix._concentrations(initial, "initial")
        self._check_tracked(start, "initial")
        self._check_open()
        if name is None and any(vessel.block is self.block for vessel in self._vessels):
            raise ModelError("Only one tank can go without a name.")
        block = self.block if name is None else self._new_block(name)
        tank = Tank(name or "tank", block, self.matrix, self.block.t, size)
        tank.write_kinetics(start, self._constants, self._stoichiometry, self._rate_scale)
        self._vessels.append(tank)
        return block

    def aerate(self, tank: BlockData, oxygen: str, *, kla: InputValue, saturation: float) -> None:
        """Transfer oxygen into a tank, at the rate `OTR = KLa * (saturation - oxygen)`.

        Parameters
        ----------
        tank : Pyomo block
            What `add_tank` returned.
        oxygen : str
            The name of the component that is transferred.
        kla : float, Steps, Ramps or function of time
            The transfer coefficient `KLa`: the default of an input, or a function that returns a Pyomo expression.
        saturation : float
            The concentration at saturation, which becomes the tank's parameter `saturation`.

        Raises
        ------
        ModelError
            It is no tank, or is aerated already.
        """
        vessel = self._vessel(tank)
        if not isinstance(vessel, Tank) or vessel.transfer:
            raise ModelError(f"{vessel.name} is a settler, or is already aerated.")
        self._check_tracked([oxygen], "aerate")
        value = number(saturation, "The saturation", at_least=0)
        coefficient = self._add_input(tank, "KLa", kla, "gas transfer coefficient")
        limit = add_parameter(tank, "saturation", value, Label(self.matrix._label(oxygen).unit, "saturation"))
        self._schedules.append((tank, "OTR", lambda t: coefficient(t) * (limit - tank.component(oxygen)[t])))
        vessel.transfer[oxygen] = lambda t: tank.OTR[t]

    def add_settler(
        self,
        name: str,
        *,
        area: float,
        height: float,
        solids: Mapping[str, float],
        layers: int = 10,
        feed_layer: int = 5,
        initial: Mapping[str, float | Sequence[float]] | None = None,
        settling: Mapping[str, float] | None = None,
        smoothing: float = 0.0,
    ) -> BlockData:
        """Add a Takács settler. It overflows at the top, and pumps draw from the bottom.

        Parameters
        ----------
        name : str
            The name of its block.
        area : float
            Its surface area.
        height : float
            The height of all its layers together.
        solids : dict
            The suspended solids in one unit of each component that settles.
        layers : int
            The number of layers, from 2 to 100.
        feed_layer : int
            The layer that is fed, counted from 1 at the top.
        initial : dict, optional
            For "TSS" and each soluble component, one value or one for each layer from the top. The default is 0.
        settling : dict, optional
            Other values than the IWA benchmark's (in m, d, g) for v0_max, v0, r_h, r_p, f_ns and X_t.
        smoothing : float
            Rounds the kink of min(flux, flux below) over this relative difference of the two.

        Returns
        -------
        Pyomo block
            It holds `TSS` and each soluble component by layer, and the settling parameters.

        Raises
        ------
        ModelError
            The name is taken, a component is unknown, or a number is outside its range.
        """
        shares = self.matrix._concentrations(solids, "solids")
        self._check_tracked(shares, "solids")
        if not any(shares.values()) or min(shares.values()) < 0:
            raise ModelError("solids needs a component with a share above 0, and none below.")
        whole = all(isinstance(count, numbers.Integral) for count in (layers, feed_layer))
        if not whole or not 2 <= layers <= MAX_LAYERS or not 1 <= feed_layer <= layers:
            raise ModelError(
                f"A settler has 2 to {MAX_LAYERS} layers and is fed in one of them, not in {feed_layer} of {layers}."
            )
        shape = positive(area, "The area"), positive(height, "The height"), layers, feed_layer
        width = number(smoothing, "smoothing", at_least=0)
        settler = Settler(name, self._new_block(name), self.matrix, self.block.t, *shape, shares, width)
        settler.write_states(as_dict(initial, "initial"), settling)
        self._vessels.append(settler)
        return settler.block

    def add_feed(
        self,
        name: str,
        target: BlockData,
        *,
        flow: InputValue,
        concentrations: Mapping[str, float | Steps | Ramps],
    ) -> None:
        """Feed a tank or settler from outside the plant.

        Parameters
        ----------
        name : str
            The name of the feed. Its flow is `Q_name`, and its concentrations are the inputs `name[component]`.
        target : Pyomo block
            What `add_tank` or `add_settler` returned.
        flow : float, Steps, Ramps or function of time
            The default of the input `Q_name`, or a function that returns a Pyomo expression for it.
        concentrations : dict
            For each component, the default of its input: a number, `Steps` or `Ramps`. It is 0 unless given.

        Raises
        ------
        ModelError
            The name is taken, or the target or a component is unknown.
        """
        vessel, given = self._vessel(target), as_dict(concentrations, "concentrations")
        check_name(name, "A feed")
        self._check_tracked(given, f"the feed {name}")
        states = list(self.matrix._states)
        defaults = {n: _default(given.get(n, 0.0), f"{name}[{n}]") for n in states}
        rate = self._add_input(self.block, f"Q_{name}", flow, "flow")
        units = {self.matrix._label(n).unit for n in states}
        label = Label(units.pop() if len(units) == 1 else "", "concentrations in the feed")
        options = {"bounds": (0, None), **units_and_doc(name, label)}
        levels = pyo.Var(states, self.block.t, initialize=lambda _, n, t: _first(defaults[n]), **options)
        attach(self.block, name, levels)
        self._inputs |= {f"{name}[{n}]": default for n, default in defaults.items()}
        vessel.inflows.append(Stream(name, True, rate, lambda n, t: levels[n, t], None))

    def connect(
        self, source: BlockData, target: BlockData, *, flow: InputValue | None = None, name: str | None = None
    ) -> None:
        """Lead a stream from one tank or settler to another.

        Parameters
        ----------
        source : Pyomo block
            The tank or settler that the stream leaves.
        target : Pyomo block
            The tank or settler that it enters.
        flow : float, Steps, Ramps or function of time, optional
            The flow that is pumped, as in `add_feed`. Without one, the stream is the overflow of `source`.
        name : str, optional
            The flow is called `Q_name`, by default `Q_source_target`.

        Raises
        ------
        ModelError
            An end is unknown, or the one cannot feed the other directly.
        """
        start, end = self._vessel(source), self._vessel(target)
        if start is end or (isinstance(start, Settler) and isinstance(end, Settler)):
            raise ModelError(f"{start.name} cannot feed {end.name} directly. Put a tank between them.")
        name = f"{start.name}_{end.name}" if name is None else name
        end.inflows.append(self._add_outflow(start, name, flow))

    def add_outlet(self, name: str, source: BlockData, *, flow: InputValue | None = None) -> None:
        """Let a stream leave the plant.

        Parameters
        ----------
        name : str
            The name of the stream. `Q_name` and `name[component]` can be measured.
        source : Pyomo block
            The tank or settler that the stream leaves.
        flow : float, Steps, Ramps or function of time, optional
            The flow that is pumped, as in `add_feed`. Without one, the stream is the overflow of `source`.

        Raises
        ------
        ModelError
            The name is taken, or the source is unknown.
        """
        self._outlets.append(self._add_outflow(self._vessel(source), name, flow))

    def model(self) -> Model:
        """Write the balances and read the block. After this the plant takes no more tanks or streams.

        Returns
        -------
        Model
            The model of the whole plant, with its inputs and their defaults.

        Raises
        ------
        ModelError
            There is no tank, or the streams do not determine all flows.
        """
        if not self._finished:
            self._check_overflows()
            self._finished = True
            for block, name, schedule in self._schedules:
                add_expression(block, name, schedule, self.block.t)
            # A tank that a settler feeds refers to the settler's equations.
            for vessel in sorted(self._vessels, key=lambda vessel: isinstance(vessel, Tank)):
                vessel.write_balances()
                self._write_overflow(vessel)
            for stream in self._outlets:
                states = list(self.matrix._states)
                add_expression(self.block, stream.name, stream.concentration, states, self.block.t)
        return Model(self.block, inputs=self._inputs, time_unit=self._time_unit, units=self._units())

    def _units(self) -> dict[str, str]:
        """Those that Pyomo cannot hold: of Expressions, and of the members of a feed, which may differ."""
        time, volume, found = self._time_unit, self._volume_unit, dict[str, str]()
        levels = {
            name: unit
            for name in self.matrix._states
            if (unit := self.matrix._label(name).unit) not in ("", "-")
        }
        for vessel in self._vessels:
            prefix = "" if vessel.block is self.block else f"{vessel.name}."
            for stream in [*vessel.inflows, *vessel.outflows]:
                found |= {f"Q_{stream.name}": f"({volume})/{time}"} if time and volume else {}
                if stream.source is None or stream in self._outlets:
                    found |= {f"{stream.name}[{name}]": unit for name, unit in levels.items()}
            if isinstance(vessel, Tank) and volume:
                found[f"{prefix}V"] = volume
            if isinstance(vessel, Tank) and time:
                found |= {f"{prefix}conversion[{name}]": f"({unit})/{time}" for name, unit in levels.items()}
                found |= {f"{prefix}KLa": f"1/{time}"} if vessel.transfer else {}
        return found

    def _check_open(self) -> None:
        if self._finished:
            raise ModelError("The plant's balances are already written. Add everything before model().")

    def _check_tracked(self, names: Any, where: str) -> None:
        self.matrix._check_components(names, where)
        if lost := [name for name in names if name in self.matrix.untracked]:
            raise ModelError(f"{listing(lost)} in {where} is untracked, and has no concentration.")

    def _new_block(self, name: str) -> Any:
        self._check_open()
        check_name(name, "A tank or settler")
        return attach(self.block, name, pyo.Block())

    def _vessel(self, block: Any) -> Vessel:
        """The tank or settler whose block this is."""
        self._check_open()
        for vessel in self._vessels:
            if vessel.block is block:
                return vessel
        shown = repr(block) if isinstance(block, str) else f"this {type(block).__name__}"
        raise ModelError(f"Expected what add_tank or add_settler of this plant returned, not {shown}.")

    def _add_input(self, block: Any, name: str, given: InputValue, meaning: str) -> Signal:
        """Add a flow or a KLa to `block`, as an input or as a schedule, and return it as a function of time."""
        if hasattr(given, "is_expression_type"):
            raise ModelError(f"Give {name} as a function of time that returns the Pyomo expression.")
        if callable(given):
            self._schedules.append((block, name, given))
        else:
            default = _default(given, name)
            variable = pyo.Var(self.block.t, bounds=(0, None), initialize=_first(default), doc=meaning)
            self._inputs[attach(block, name, variable).name] = default
        return lambda t: block.component(name)[t]

    def _add_outflow(self, source: Vessel, name: str, flow: InputValue | None) -> Stream:
        """Add a stream that leaves `source`: a pumped one, or without a `flow` its overflow."""
        check_name(name, "A stream")
        pumped = flow is not None
        if flow is not None:
            rate = self._add_input(self.block, f"Q_{name}", flow, "flow")
        elif source.overflow is not None:
            raise ModelError(
                f"{source.name} already overflows as {source.overflow.name}. Give {name} a flow."
            )
        else:
            # A variable, so that its bound tells of pumps that take more than comes in.
            variable = pyo.Var(self.block.t, bounds=(0, None), doc="overflow")
            rate = attach(self.block, f"Q_{name}", variable).__getitem__
        stream = Stream(name, pumped, rate, lambda n, t: source.outlet(n, t, pumped=pumped), source)
        source.outflows.append(stream)
        return stream

    def _check_overflows(self) -> None:
        if not self._vessels:
            raise ModelError("The plant has no tank.")
        upstream = {v: [s.source for s in v.inflows if s.source and not s.pumped] for v in self._vessels}
        try:
            graphlib.TopologicalSorter(upstream).prepare()
        except graphlib.CycleError as error:
            circle = " -> ".join(vessel.name for vessel in error.args[1])
            raise ModelError(f"The overflows run in a circle ({circle}). Give the recycle a flow.") from None

    def _write_overflow(self, vessel: Vessel) -> None:
        if (stream := vessel.overflow) is not None:
            balance = pyo.Constraint(
                self.block.t, rule=lambda _, t: stream.flow(t) == vessel.inflow(t) - vessel.pumped(t)
            )
            attach(self.block, f"Q_{stream.name}_balance", balance)


def _default(given: Any, name: str) -> float | Steps | Ramps:
    for value in given.values if isinstance(given, Steps | Ramps) else [given]:
        number(value, f"The default of the input {name}", at_least=0)
    return given


def _first(default: Any) -> Any:
    return default.values[0] if isinstance(default, Steps | Ramps) else default
