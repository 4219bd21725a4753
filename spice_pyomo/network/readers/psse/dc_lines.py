"""The two-terminal DC lines of a RAW file, with line-commutated or voltage-source converters."""

import math
from types import SimpleNamespace as Record

from spice_pyomo.network import columns as c
from spice_pyomo.network.readers.psse.case import Case

_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2  # a voltage-source converter's TYPE
_HOLDS_AC_VOLTAGE = 1  # its MODE


def add_dc_lines(case: Case, set_points: dict[int, float]) -> None:
    for line in case.records["dc_line"]:
        if line.MDC and line.SETVL and case.connected(*(end.I for end in line.ends)):
            _add_commutated(case, line)
    for line in _running_vsc_lines(case):
        _add_voltage_source(case, line, set_points)


def regulating_converters(case: Case) -> dict[int, Record]:
    """By bus, each in the form of a unit."""
    ends = (end for line in _running_vsc_lines(case) if _vsc_powers(line) for end in line.ends)
    return {
        end.I: Record(**vars(end), VS=end.ACSET) for end in ends if end.MODE == _HOLDS_AC_VOLTAGE
    }


def _running_vsc_lines(case: Case) -> list[Record]:
    lines = (line for line in case.records["vsc_line"] if line.MDC)
    return [line for line in lines if all(end.TYPE and case.connected(end.I) for end in line.ends)]


def _new_line(case: Case, ends: list[Record], sent: float, received: float) -> list[float]:
    row = [0.0] * (c.LOSS1 + 1)
    row[: c.DC_PT + 1] = ends[0].I, ends[1].I, 1, sent, received
    row[c.DC_PMIN] = row[c.DC_PMAX] = sent
    row[c.LOSS0] = sent - received
    case.tables["dcline"].append(row)
    return row


def _add_commutated(case: Case, line: Record) -> None:
    (rectifier, inverter), ka = line.ends, _dc_current(line)
    at_inverter = line.VSCHD - line.RCOMP * ka
    at_rectifier = at_inverter + line.RDC * ka
    if not at_inverter * ka > at_rectifier * ka / 2:
        case.note(
            "leaves out the DC line from {}, which cannot carry its {} MW at its voltage VSCHD",
            rectifier.I,
            abs(line.SETVL) * (1 if line.MDC == 1 else line.VSCHD / 1000),
        )
        return
    # Behind each converter's resistance.
    kv = (
        at_rectifier + 2 * rectifier.NB * rectifier.RC * ka,
        at_inverter - 2 * inverter.NB * inverter.RC * ka,
    )
    row = _new_line(case, line.ends, kv[0] * ka, kv[1] * ka)
    for column, end, own in zip((c.DC_QF, c.DC_QT), line.ends, kv, strict=True):
        row[column] = -own * ka * _mvar_per_mw(case, end, own, ka)


def _dc_current(line: Record) -> float:
    """In kA, or 0 if there is none. The inverter's voltage is VSCHD − RCOMP I. SETVL is in amperes
    under MDC 2, and else in MW: the rectifier's if it is positive, the inverter's if negative."""
    if line.MDC == 2:
        return abs(line.SETVL) / 1000
    ohms = line.RDC * (line.SETVL > 0) - line.RCOMP  # |SETVL| = (VSCHD + ohms I) I
    square = line.VSCHD**2 + 4 * ohms * abs(line.SETVL)
    solvable = line.VSCHD > 0 and square >= 0
    return 2 * abs(line.SETVL) / (line.VSCHD + math.sqrt(square)) if solvable else 0.0


def _mvar_per_mw(case: Case, converter: Record, kv: float, ka: float) -> float:
    """Its firing angle α and overlap μ give a DC voltage of V₀ (cos α + cos(α + μ)) / 2. In a
    solved file V₀ follows from the stored tap and voltage. Otherwise α is the least allowed."""
    drop = 3 / math.pi * converter.NB * converter.XC * ka  # V₀ (cos α − cos(α + μ)) / 2
    ac = case.bus[converter.I][c.VM] * converter.EBAS * converter.TR / (converter.TAP or 1)
    ideal = 3 * math.sqrt(2) / math.pi * converter.NB * ac
    if not (case.solved and ideal > kv + drop):
        ideal = (kv + drop) / math.cos(math.radians(converter.ANMN))
    begin, end = (math.acos(max(-1, min(1, (kv + each) / ideal))) for each in (drop, -drop))
    if end - begin < 1e-6:
        return math.tan(begin)
    overlap = 2 * (end - begin) + math.sin(2 * begin) - math.sin(2 * end)
    return overlap / (math.cos(2 * begin) - math.cos(2 * end))


def _vsc_powers(line: Record) -> dict[int, float] | None:
    """By TYPE, the MW that each converter feeds into its bus. None if the line has no solution."""
    ends = {end.TYPE: end for end in line.ends}
    if len(ends) < 2 or (kv := ends[_HOLDS_DC_VOLTAGE].DCSET) <= 0:
        return None

    def loss(kind: int, ka: float) -> float:
        end = ends[kind]
        return max(end.ALOSS + end.BLOSS * 1000 * abs(ka), end.MINLOSS) / 1000  # from kW and A

    fed, ka = ends[_HOLDS_POWER].DCSET, 0.0
    for _ in range(50):  # (kv − RDC I) I = fed + loss, whose loss barely depends on I
        drawn = fed + loss(_HOLDS_POWER, ka)
        if (square := kv**2 - 4 * line.RDC * drawn) < 0:
            return None
        ka = 2 * drawn / (kv + math.sqrt(square))
    return {_HOLDS_POWER: fed, _HOLDS_DC_VOLTAGE: -kv * ka - loss(_HOLDS_DC_VOLTAGE, ka)}


def _add_voltage_source(case: Case, line: Record, set_points: dict[int, float]) -> None:
    if (fed := _vsc_powers(line)) is None:
        case.note(
            "leaves out the VSC DC lines from {}, where no end holds a DC voltage that can carry "
            "the other's {} MW",
            line.ends[0].I,
            sum(abs(end.DCSET) for end in line.ends if end.TYPE == _HOLDS_POWER),
        )
        return
    ends = sorted(line.ends, key=lambda end: fed[end.TYPE])
    row = _new_line(case, ends, -fed[ends[0].TYPE], fed[ends[1].TYPE])
    for i, end in enumerate(ends):
        row[c.QMINF + 2 * i], row[c.QMAXF + 2 * i] = end.MINQ, end.MAXQ
        if end.MODE == _HOLDS_AC_VOLTAGE:
            row[c.DC_VF + i] = set_points[end.I]
        elif 0 < abs(end.ACSET) < 1:
            mvar = fed[end.TYPE] * math.sqrt(1 - end.ACSET**2) / end.ACSET
            row[c.DC_QF + i] = mvar = min(max(mvar, end.MINQ), end.MAXQ)
            text = "takes the power factor of the converters at {} to mean that they inject {} MVAr"
            case.note(text, end.I, mvar)
