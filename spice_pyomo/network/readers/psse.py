"""PSS/E RAW files, from the records that powerio parses. Its own exports lose equipment."""

from pathlib import Path

import numpy as np

from spice_pyomo.network import columns as c
from spice_pyomo.network.network import Network
from spice_pyomo.network.readers.converted import Converted
from spice_pyomo.network.readers.psse_records import Record, parse
from spice_pyomo.support import name_buses

_KINDS = {"PQ": c.PQ, "PV": c.PV, "REF": c.REF}
_BRANCH_KEYS = ("from", "to", "r", "x", "b", "rate_a", "rate_b", "rate_c", "tap", "shift")
_TIE = 1e-6  # the reactance of a tie, in p.u.: a drop of 1e-5 at ten times the base power


def read_raw(file: Path) -> Converted:
    data, notices = parse(file)
    case = _Case(data)
    case.add_loads_and_shunts()
    case.add_generators()
    case.add_branches()
    case.add_three_winding_transformers()
    case.add_dc_lines()
    network = Network(
        file.stem,
        data["base_mva"],
        np.array(list(case.bus.values())),
        np.array(case.gen),
        np.array(case.branch),
        dcline=np.array(case.dcline),
        forecast=np.array(case.forecast),
        bus_names=tuple(name for kind, *_, name in case.elements if kind == "bus"),
        source_elements=tuple(case.elements),
    )
    return Converted(network, notices + case.notices(), case.solved)


def _id(record: Record) -> str:
    extras = record.get("extras", {})
    return str(extras.get("id") or extras.get("psse_ckt") or "1")


def _correction(table: Record, winding: Record) -> complex:
    """The factor on a transformer's impedance at its present ratio or phase shift."""
    points = sorted(table["points"], key=lambda point: point["value"])
    factors = [complex(point["factor_re"], point["factor_im"]) for point in points]
    setting = winding["tap" if table["variable"] == "ratio" else "shift"]
    return complex(np.interp(setting, [point["value"] for point in points], factors))


def _star_leg(unit: Record, i: int, star: int) -> Record:
    """Winding i of a three-winding transformer, as a branch to its star point."""
    extras, winding = unit["extras"], unit["windings"][i]
    pairs = [complex(z["r"], z["x"]) for z in unit["z"]]  # 1-2, 2-3, 3-1
    z = sum(pairs) / 2 - pairs[(i + 1) % 3]
    magnetised = winding["tap"] ** 2 * (i == 0)
    return {
        "from": winding["bus"],
        "to": star,
        "name": unit["name"],
        "r": z.real,
        "x": z.imag,
        "charging": {"g_fr": unit["mag_g"] * magnetised, "b_fr": unit["mag_b"] * magnetised},
        "in_service": unit["in_service"] and extras.get("winding_in_service", [True] * 3)[i],
        "extras": {"impedance_correction": extras.get("impedance_correction", [None] * 3)[i]},
    }


class _Case:
    """MATPOWER's tables as lists of rows, each with a row of `elements`."""

    def __init__(self, data: Record) -> None:
        self._data = data
        self.bus: dict[int, list[float]] = {}
        self.gen: list[list[float]] = []
        self.branch: list[list[float]] = []
        self.dcline: list[list[float]] = []
        self.forecast: list[list[float]] = []
        self.elements: list[tuple[str, int, str, int | str, str]] = []
        self._noted: dict[str, list[int]] = {}
        for bus in data["buses"]:
            self._add_bus(bus, _KINDS.get(bus["kind"], c.NONE), "bus", bus["id"])
        self.solved = len({bus["va"] for bus in data["buses"]}) > 1

    def notices(self) -> list[str]:
        return [text.format(name_buses(np.unique(buses))) for text, buses in self._noted.items()]

    def _note(self, text: str, bus: int) -> None:
        self._noted.setdefault(text, []).append(bus)

    def _add_bus(self, bus: Record, kind: int, source: str, index: int | str) -> None:
        facts = (bus[key] for key in ("area", "vm", "va", "base_kv", "zone", "vmax", "vmin"))
        self.bus[bus["id"]] = [bus["id"], kind, 0, 0, 0, 0, *facts]
        self.elements.append(("bus", bus["id"], source, index, bus.get("name") or ""))

    def _inject(self, bus: int, demand: complex, admittance: complex) -> None:
        """Both in MW + j MVAr consumed, the second at 1 p.u."""
        parts = demand.real, demand.imag, admittance.real, -admittance.imag
        self.bus[bus][c.PD : c.BS + 1] = np.add(self.bus[bus][c.PD : c.BS + 1], parts).tolist()

    def add_loads_and_shunts(self) -> None:
        for load in (load for load in self._data["loads"] if load["in_service"]):
            bus, model = load["bus"], load.get("voltage_model") or {}
            current, impedance = (
                complex(model.get(f"p_constant_{part}", 0), model.get(f"q_constant_{part}", 0))
                for part in ("current", "impedance")
            )
            # I V is I (V₀ + V² / V₀) / 2, in value and slope, at the stored voltage V₀.
            vm = self.bus[bus][c.VM] or 1.0
            power = complex(load["p"], load["q"]) - current - impedance
            if (extras := load.get("extras", {})).get("psse_flagstatus"):
                # The parser has subtracted the distributed generation, which is no load.
                generation = complex(extras.get("psse_pdgen", 0), extras.get("psse_qdgen", 0))
                self.forecast.append([bus, generation.real, generation.imag])
                power += generation
            self._inject(bus, power + current * vm / 2, impedance + current / vm / 2)
            if current or impedance:
                self._note(
                    "holds the voltage-dependent load at {} as demand and a shunt, which is exact "
                    "at the stored voltage; load areas move only the demand",
                    bus,
                )
        for shunt in (shunt for shunt in self._data["shunts"] if shunt["in_service"]):
            self._inject(shunt["bus"], 0j, complex(shunt["g"], -shunt["b"]))
            if shunt.get("control"):
                self._note("holds the switched shunts at {} at their stored setting", shunt["bus"])
        for device in self._data["static_var_compensators"] + self._data["storage"]:
            self._note("leaves out the compensator or storage at {}", device["bus"])

    def add_generators(self) -> None:
        for unit in self._data["generators"]:
            bus, set_point = unit["bus"], unit["vg"]
            running = unit["in_service"] and self.bus[bus][c.BUS_TYPE] in (c.PV, c.REF)
            own = self.bus[bus][c.VM] if self.solved else set_point
            if running and unit.get("regulated_bus") not in (None, bus):
                self._note("lets the units at {}, which regulate another bus, hold their own", bus)
            elif running and abs(own - set_point) > 1e-4:
                self._note("uses the stored voltage at {}, which differs from the set-point", bus)
            if running and unit.get("extras", {}).get("wind_mode") in ("2", "3", "4"):
                self._note("leaves out the control mode (WMOD) of the wind units at {}", bus)
            limits = (unit[key] for key in ("pg", "qg", "qmax", "qmin"))
            rest = (unit[key] for key in ("mbase", "in_service", "pmax", "pmin"))
            self.gen.append([bus, *limits, own, *rest])
            self.elements.append(
                ("generator", len(self.gen), "generator", f"{bus}-{_id(unit)}", "")
            )

    def _add_branch(self, branch: Record, source: str, index: str) -> None:
        row, shunts = [0.0] * (c.BR_B_ASYM + 1), branch.get("charging") or {}
        at_from, at_to = (
            complex(shunts.get(f"g_{e}", 0), shunts.get(f"b_{e}", 0)) for e in ("fr", "to")
        )
        row[: c.ANGMAX + 1] = [
            *(branch.get(key) or 0 for key in _BRANCH_KEYS),
            branch["in_service"],
            -360,
            360,
        ]
        if table := branch.get("extras", {}).get("impedance_correction"):
            z = complex(row[c.BR_R], row[c.BR_X]) * _correction(table, branch)
            row[c.BR_R], row[c.BR_X] = z.real, z.imag
        row[c.BR_B], row[c.BR_G] = 2 * at_from.imag, 2 * at_from.real
        row[c.BR_B_ASYM], row[c.BR_G_ASYM] = 2 * (at_to - at_from).imag, 2 * (at_to - at_from).real
        if abs(complex(row[c.BR_R], row[c.BR_X])) < 1e-12:
            row[c.BR_X] = _TIE
            self._note(
                f"gives the ties of zero impedance at {{}} a reactance of {_TIE:g}", branch["from"]
            )
        if branch.get("control"):
            self._note(
                "holds the controlled transformers at {} at their stored setting", branch["from"]
            )
        self.branch.append(row)
        self.elements.append(("branch", len(self.branch), source, index, branch.get("name") or ""))

    def add_branches(self) -> None:
        for branch in self._data["branches"]:
            index = f"{branch['from']}-{branch['to']}-{_id(branch)}"
            self._add_branch(branch, "transformer" if branch["tap"] else "line", index)
        for switch in self._data["switches"]:
            given = {"in_service": switch["closed"], "rate_a": switch["thermal_rating"]}
            given |= {
                "x": switch["extras"].get("psse_xpu"),
                "name": switch["extras"].get("psse_name"),
            }
            self._add_branch(
                switch | given, "switch", f"{switch['from']}-{switch['to']}-{_id(switch)}"
            )

    def add_three_winding_transformers(self) -> None:
        """As three branches that meet at a new bus."""
        for unit in (record.get("value", record) for record in self._data["transformers_3w"]):
            windings, star = unit["windings"], max(self.bus) + 1
            index = "-".join([*(str(winding["bus"]) for winding in windings), _id(unit)])
            area, base_kv, zone = (
                self.bus[windings[0]["bus"]][i] for i in (c.BUS_AREA, c.BASE_KV, c.ZONE)
            )
            bus = {"id": star, "name": unit["name"], "area": area, "zone": zone, "base_kv": base_kv}
            bus |= {"vm": unit["star_vm"], "va": unit["star_va"], "vmax": np.inf, "vmin": -np.inf}
            self._add_bus(bus, c.PQ if unit["in_service"] else c.NONE, "star point", index)
            if unit["extras"].get("psse_zcod") and "impedance_correction" in unit["extras"]:
                self._note(
                    "applies the impedance correction at {} to the windings, though ZCOD asks for "
                    "the impedances between them",
                    windings[0]["bus"],
                )
            for i, winding in enumerate(windings):
                self._add_branch(winding | _star_leg(unit, i, star), f"winding {i + 1}", index)

    def add_dc_lines(self) -> None:
        for line in (line for line in self._data["hvdc"] if line["in_service"]):
            row, loss = [0.0] * (c.LOSS1 + 1), line["pf"] - line["pt"]
            if not abs(loss) <= abs(line["pf"]) / 2:
                self._note(
                    "leaves out the DC line from {}, which would lose most of its power",
                    line["from"],
                )
                continue
            powers = (line[key] for key in ("pf", "pt", "qf", "qt"))
            row[: c.DC_QT + 1] = [line["from"], line["to"], 1, *powers]
            row[c.LOSS0] = loss
            self.dcline.append(row)
            self._note(
                "leaves out the reactive demand of the converters of the DC line from {}",
                line["from"],
            )
