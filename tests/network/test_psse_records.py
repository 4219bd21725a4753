"""Each record of a RAW file: its spellings, defaults and codes, and the notices about it."""

import warnings

import numpy as np
import pytest
from truth import ROOT

import spice_pyomo as sp
from spice_pyomo.network import columns as c

FAULTS = ROOT / "tests/data/faults"
ORDER = (
    "bus load shunt unit line switch transformer area dc vsc table terminals group zone transfer "
    "owner facts switched gne motor substation"
)
GRID = {
    "bus": "1,'A',230,3\n2,'B',230,2\n3,'C',110",
    "load": "3,'1',1,1,1,60,20",
    "unit": "1\n2,'1',40,5,30,-30",
    "line": "1,2,'1',0.01,0.1\n2,3,'1',0.01,0.1",
}
DC_ENDS = "1,2,25,15,0,10\n3,2,25,15,0,10"


def raw(revision=33, **sections):
    """Three buses, with `sections` in place of their own."""
    order = [name for name in ORDER.split() if name != "switch" or revision > 33]
    if revision < 31:
        order = [*order[:2], *order[3:9], "switched", *order[9:16]]
    given = GRID | sections
    body = "".join(f"{given[name]}\n0\n" if given.get(name) else "0\n" for name in order)
    return f"0,100,{revision}\n\n\n{body}Q\n"


def read_file(file):
    with warnings.catch_warnings(record=True, action="always") as caught:
        network = sp.read_case(file)
    return network, " ".join(str(warning.message) for warning in caught)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "grid.raw").write_text(text, encoding="utf-8")
        return read_file(tmp_path / "grid.raw")

    return read


@pytest.mark.parametrize(
    ("name", "options", "bus", "vm", "notice"),
    [
        ("apostrophe", {}, 3, 0.9937, ""),
        ("gen_defaults", {"enforce_q_limits": True}, 3, 0.9937, ""),
        ("unit_on_load_bus", {}, 3, 0.9376, "switches off the units at bus 2 (40 MW, 25 MVAr)"),
        ("swing_no_range", {"saturate": True}, 1, 1.03, "0 to 0 MVAr, and the stored output is 21"),
    ],
)
def test_voltages_are_pandapowers(name, options, bus, vm, notice):
    network, notices = read_file(FAULTS / f"{name}.raw")
    flow = sp.power_flow(network, engine="newton", **options)
    assert flow.buses.loc[bus, "vm_pu"] == pytest.approx(vm, abs=5e-5)
    assert notice in notices and bool(notice) == bool(notices)


@pytest.mark.parametrize(("limits", "lifted"), [("10,-10", 1), ("50,30", 1), ("21.15,0", 0)])
def test_a_swing_unit_keeps_only_limits_that_its_stored_output_meets(read, limits, lifted):
    text = (FAULTS / "swing_no_range.raw").read_text().replace("21.157,0,0", f"21.157,{limits}")
    network, notices = read(text)
    assert np.isinf(network.gen[0, [c.QMAX, c.QMIN]]).tolist() == [lifted] * 2
    assert ("swing" in notices) == lifted


def test_sections_go_by_order_whatever_their_comments_say():
    assert read_file(FAULTS / "comment_branch.raw")[0].branch[0, :4].tolist() == [1, 2, 0.01, 0.08]
    network, _ = read_file(FAULTS / "comment_correction_table.raw")
    assert network.branch[1, c.BR_X] == pytest.approx(0.125)
    flow = sp.power_flow(read_file(FAULTS / "comment_dc_line.raw")[0], engine="newton")
    assert flow.branches.loc[1, "p_from_mw"] == pytest.approx(10.1, abs=0.05)


def test_omitted_fields_have_the_formats_defaults(read):
    network, notices = read(raw(transformer="2,3\n,0.2\n,\n", switched="3,,,,,,,,,7"))
    assert network.bus[2].tolist() == [3, 1, 60, 20, 0, 7, 1, 1, 0, 110, 1, 1.1, 0.9]
    assert network.gen[0].tolist() == [1, 0, 0, 9999, -9999, 1, 100, 1, 9999, -9999]
    assert network.branch[2, :11].tolist() == [2, 3, 0, 0.2, 0, 0, 0, 0, 1, 0, 1]
    assert not notices


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("2 'B' 230 2", "B"),
        ("2\t,\tB , 2.3D2  2 / it's, 'B'", "B"),
        ("2,,230,2,,,,,", ""),
        ("2,'A/B, \"C\"',230,2", 'A/B, "C"'),
        ('2,"Kings\', Lynn",230,2', "Kings', Lynn"),
        ("2,'Kings' Lynn ',230,2", "Kings' Lynn"),
        ("2 'O''Hare' 230 2", "O'Hare"),
        ("2,''s-Gravenhage',230,2", "'s-Gravenhage"),
        ("2,'Jones'',230,2", "Jones'"),
        ("\n/ a remark\n2,'0 / END',230,2 / END OF BUS DATA, BEGIN LOAD DATA", "0 / END"),
    ],
)
def test_names_and_separators_change_no_number(read, line, name):
    network, _ = read(raw().replace("2,'B',230,2", line))
    assert network.sha256 == read(raw())[0].sha256 and network.bus_names[1] == name


@pytest.mark.parametrize("ending", ["Q", "0\nq / the rest is not read\n7,'1'"])
def test_an_early_q_ends_the_file(read, ending):
    text = raw().partition(GRID["line"])[0] + f"{GRID['line']}\n{ending}"
    assert read(text)[0].sha256 == read(raw())[0].sha256


@pytest.mark.parametrize(
    ("header", "revision", "switched"),
    [
        ("0,100 / PSS/E-29.0", 29, "3,0,1,1,0,'',7"),
        ("0,100,30", 30, "3,0,1,1,0,100,'',7"),
        ("0,100", 30, "3,0,1,1,0,100,'',7"),
        ("0,100,31", 31, "3,0,1,1,0,100,'',7"),
    ],
)
def test_older_revisions_give_the_same_grid(read, header, revision, switched):
    new = {"bus": "1,'A',230,3\n2,'B',230,2\n3,'C',110,1,4,5,6,0.98", "shunt": "3,'1',1,2,9"}
    old = {"bus": "1,'A',230,3,0.0\n2,'B',230,2\n3,'C',110,1,2,9,4,5,0.98,0,6"}
    text = raw(revision, switched=switched, **(old if revision < 31 else new))
    network, notices = read(text.replace(f"0,100,{revision}", header).removesuffix("Q\n"))
    assert network.bus[2].tolist() == [3, 1, 60, 20, 2, 16, 4, 0.98, 0, 110, 5, 1.1, 0.9]
    assert network.sha256 == read(raw(switched="3,0,0,1,1,1,0,100,'',7", **new))[0].sha256
    assert ("read as revision 30" in notices) == (header == "0,100")


@pytest.mark.parametrize(
    "record",
    [
        "1,1,1,0.0003,-0.0004\n0.012,0.016\n1.05,115\n1.1",
        "2,2,1,0.0003,-0.0004\n0.006,0.008,50\n241.5,115\n121,100",
        "3,3,2,7500,0.00025\n300000,0.01,50\n2.1,115\n1.21,100",
    ],
)
def test_a_transformer_is_the_same_in_all_units(read, record):
    grid = read(raw(transformer=f"2,3,0,'1',{record}"))[0].grid
    y = 1 / (0.012 + 0.016j)
    expected = y / 1.05**2 + (0.0003 - 0.0004j), -y / 1.05 / 1.1, y / 1.1**2
    np.testing.assert_allclose([grid.yff[2], grid.yft[2], grid.ytt[2]], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("status", "closed"),
    [(0, [0, 0, 0]), (1, [1, 1, 1]), (2, [1, 0, 1]), (3, [1, 1, 0]), (4, [0, 1, 1])],
)
def test_the_status_of_three_windings(read, status, closed):
    record = f"1,2,3,'1',1,2,1,0,0,2,'T',{status}\n0,0.15,50,0,0.1,20,0,0.04,10\n1\n1\n1"
    network, notices = read(raw(transformer=record))
    assert network.branch[2:, c.BR_STATUS].tolist() == closed and not notices
    np.testing.assert_allclose(network.branch[2:, c.BR_X], [0.1, 0.2, 0.3])


def test_a_correction_table_may_go_by_angle_and_run_over_lines(read):
    first = ",".join(f"{angle},1,0" for angle in range(-30, 0, 5))
    winding = "1,0,5" + ",0" * 20 + ",4"
    transformer, table = f"2,3\n0,0.2\n{winding}\n1", f"4,{first}\n0,1,0,10,2,1,0,0,0"
    network, _ = read(raw(35, transformer=transformer, table=table))
    assert complex(*network.branch[2, 2:4]) == pytest.approx(0.2j * (1.5 + 0.5j))


def test_a_wind_units_power_factor_sets_its_reactive_power(read):
    unit = "1\n2,'1',40,5,99,-99" + "," * 21
    assert read(raw(unit=unit + "2,0.8"))[0].gen[1, 3:5] == pytest.approx([30, -30])
    flow = sp.power_flow(read(raw(unit=unit + "3,-0.8"))[0], engine="newton")
    assert flow.generators.loc[2, "qg_mvar"] == pytest.approx(-30)


@pytest.mark.parametrize(
    "order", ["1,10,52.5,100", "1,10,-50,100", "1,10,52.5,105,0,10", "2,10,500,100"]
)
def test_a_dc_line_brings_500_amperes_over_10_ohms_to_100_kv_in_each_mode(read, order):
    network, _ = read(raw(dc=f"'DC',{order}\n{DC_ENDS}"))
    assert network.grid.p_fixed * 100 == pytest.approx([-52.5, 0, 50])


@pytest.mark.parametrize(
    ("section", "record", "notice"),
    [
        ("load", "3,,,,,5\n3,,{},,,7", "share an identifier"),
        ("unit", "1\n3,'1',9,4,,,,,,,,,,,{}", "units at bus 3 (9 MW, 4 MVAr)"),
        ("line", "1,2,,,0.1\n2,3,,,0.1\n1,3,,,0,,,,,,,,,{}", "zero impedance at bus 1"),
        ("transformer", "2,3\n0,0.2\n1,0,0,90,0,0,{},3\n1", "setting, rated 90 MVA"),
        ("transformer", "2,3,,,,,,,,,,{}\n0,0.2\n1,0,0,90,0,0,1,3\n1", "controlled"),
        ("transformer", "2,3,,,,,,,,,,{}\n0,0.2\n1,,,,,,-1,,,,,,,5\n1", "no correction table"),
        ("switched", "3,{},0,1,,,,,,5,2,-4,3,5", "5 MVAr, of -8 to 15"),
        ("switched", "3,1,0,{},,,,,,5,2,-4,3,5", "5 MVAr, of -8 to 15"),
        ("area", "1,2,{}", "interchanges of 1 MW"),
        ("dc", "'DC',{},20,500,1\n" + DC_ENDS, "cannot carry its 500 MW"),
        ("vsc", "'V',{}\n1,2,1,25\n3,2,1,-25", "VSC DC lines from bus 1, where no end"),
        ("vsc", "'V',{}\n1,1,1,150\n3,2,2,40,0.8", "at bus 3 to mean that they inject 30 MVAr"),
        (
            "terminals",
            "'M',3,1,1,{},1\n1,,,,,,,,,,,,500\n2,,,,,,,,,,,,30\n3,,,,,,,,,,,,-20\n1\n1,2",
            "buses 1, 2, 3: 30 MW",
        ),
        ("facts", "'F',3,0,{},0,0,1,45", "shunt FACTS devices at bus 3: up to 45 MVAr"),
        ("facts", "'F',2,3,{},35,4,1,0", "their paths: 35 MW, 4 MVAr"),
        ("gne", "'G','M',2,2,3,11,1,0\n{},1,2\n0,1,2,3,4,5,6,7,8,9\n0\n0", "GNE devices at bus 2"),
        ("motor", "3,'1',{},1,2,1,1,1,1,1,10,110,2,8", "induction machines at bus 3: 8 MW"),
    ],
)
def test_a_notice_gives_the_power_at_stake_and_only_for_what_is_on(read, section, record, notice):
    assert notice in read(raw(**{section: record.format(1)}))[1]
    assert read(raw(**{section: record.format(0)}))[1] == ""


def test_what_is_uncontrolled_or_isolated_gets_no_notice(read):
    assert read_file(FAULTS / "fixed_tap.raw")[1] == ""
    sections = {"bus": GRID["bus"][:-3] + "110,4", "load": "3,'1',1,1,1,6,2,8", "facts": "'F',3"}
    network, notices = read(raw(**sections, dc=f"'DC',1,0,50,100\n{DC_ENDS}", motor="3"))
    assert network.grid.bus.tolist() == [1, 2] and not notices


def test_a_change_case_is_named(read):
    assert "change case" in read("1" + raw()[1:])[1]


def test_the_header_says_which_ratings_are_currents(read):
    text = raw(line="1,2,,,0.1,0,150", transformer="2,3\n0,0.2\n1,0,0,90\n1")
    for flags, marked in (("0,1", [1, 0]), ("1,0", [0, 1]), ("0,0", [0, 0])):
        network, notices = read(text.replace("0,100,33", f"0,100,33,{flags}"))
        assert network.grid.by_current.tolist() == marked and notices == ""


def test_a_converter_draws_the_reactive_power_of_its_current_wave(read):
    """The fundamental of a six-pulse bridge's line current, with α = 20° and the overlap μ."""
    kv, ka, reactance, alpha = 100, 0.5, 10, np.radians(20)
    ideal = (kv + 3 / np.pi * reactance * ka) / np.cos(alpha)
    rise = np.pi / 3 * ideal / (2 * reactance * ka)  # of cos α − cos θ, in DC currents
    theta = np.linspace(0, 2 * np.pi, 200_001)

    def commutated(start):
        return np.clip(rise * (np.cos(alpha) - np.cos(np.clip(theta - start, alpha, np.pi))), 0, 1)

    wave = commutated(0) - commutated(2 * np.pi / 3)  # the valve's voltage peaks at 60°
    lag = np.angle((wave * np.exp(1j * theta)).sum()) - np.pi / 3
    network, notices = read(raw(dc="'DC',1,0,50,100\n1,1,25,20,0,10\n3,1,25,20,0,10"))
    assert network.grid.q_fixed * 100 == pytest.approx(
        -50 * np.tan(lag) * np.array([1, 0, 1]), 1e-4
    )
    assert notices == ""


def test_a_vsc_line_has_its_losses_and_holds_its_voltages(read):
    """500 A at 100 kV, over 10 ohms, and 100 kW + 1 kW per ampere in each converter."""
    network, notices = read(
        raw(vsc="'V',1,10\n2,1,1,100,1,100,1\n3,2,1,46.9,1.03,100,1,0,,,,60,-60")
    )
    assert network.grid.p_fixed * 100 == pytest.approx([0, -50.6, 46.9]) and notices == ""
    assert sp.power_flow(network, engine="newton").buses.at[3, "vm_pu"] == pytest.approx(1.03)
    assert network.gen[-1, [c.QMIN, c.QMAX]].tolist() == [-60, 60]
    assert len(sp.outages(network, branches=[], generators="all")) == 2


def test_the_parts_of_a_load_may_cancel(read):
    network, _ = read(raw(load="3,'1',1,1,1,60,20,0,0,0,20"))
    flow = sp.power_flow(network, engine="newton")
    assert -flow.branches.at[2, "q_to_mvar"] == pytest.approx(
        20 - 20 * flow.buses.at[3, "vm_pu"] ** 2
    )


@pytest.mark.parametrize(
    ("section", "record", "band"),
    [
        ("transformer", "2,3\n0,0.2\n1,0,0,0,0,0,1,3,1.1,0.9,1.02,0.98\n1", [1, 3, 3, 0.98, 1.02]),
        (
            "transformer",
            "2,3\n0,0.2\n0.9,0,0,0,0,0,1,3,1.1,0.9,1.02,0.98\n1",
            [1, 3, 3, -np.inf, 1.02],
        ),
        (
            "transformer",
            "2,3\n0,0.2\n0.9,0,0,0,0,0,1,-1,1.1,0.9,1.02,0.98\n1",
            [1, 3, 1, 0.98, np.inf],
        ),
        ("transformer", "2,3\n0,0.2\n1,0,0,0,0,0,3,0,20,-20,85,80\n1", [3, 3, 0, 80, 85]),
        ("switched", "3,1,0,1,1.04,0.99,2,,,5,3,5", [4, 3, 2, 0.99, 1.04]),
        ("switched", "3,1,0,1,1.04,0.99,0,,,15,3,5", [4, 3, 3, -np.inf, 1.04]),
    ],
)
def test_a_control_has_its_band_on_the_sides_where_it_can_move(read, section, record, band):
    assert read(raw(**{section: record}))[0].control_band.tolist() == [band]


def test_plants_that_hold_one_bus_share_by_rmpct(read):
    units = "1\n2,'1',20,0,99,-99,1.01,3,,,,,,,1,25\n4,'1',20,0,99,-99,1.01,3,,,,,,,1,75"
    lines = GRID["line"] + "\n4,3,'1',0.01,0.2"
    network, _ = read(raw(bus=GRID["bus"] + "\n4,'D',110,2", unit=units, line=lines))
    flow = sp.power_flow(network, engine="newton")
    assert flow.buses.at[3, "vm_pu"] == pytest.approx(1.01)
    assert flow.generators.at[3, "qg_mvar"] == pytest.approx(3 * flow.generators.at[2, "qg_mvar"])


BREAKER, CLOSED = "1,2,'1','BRK',2,0", "1,2,'1','BRK',2,1"


@pytest.mark.parametrize(
    ("edits", "parted"),
    [
        ({}, True),
        ({BREAKER: CLOSED}, False),
        ({BREAKER: f"1,2,'2'\n{BREAKER}"}, False),
        ({"3,'1',1,1,1,60": "3,'1',0,1,1,60"}, False),
        ({BREAKER: CLOSED, "2,'N2',3,1": "2,'N2',3,0"}, True),
    ],
)
def test_an_open_breaker_is_named_if_it_parts_running_equipment(read, edits, parted):
    text = (FAULTS / "substation_open_35.raw").read_text()
    for old, new in edits.items():
        text = text.replace(old, new)
    notices = read(text)[1]
    assert ("bus 3 whole" in notices and "60 MW of load" in notices) if parted else not notices


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (raw(28), "revision is 28, and only 29 to 35"),
        (raw(36), "revision is 36"),
        (raw(load="9"), "line 8, in the load data, I is 9, and must be a bus"),
        (raw(load="3,'1,1,1,1,60,20,'homes'"), "quote .* is not closed"),
        (raw(load="3,'1',60"), "STATUS is 60, and must be one of 0, 1"),
        (raw(bus="1\n1"), "bus 1 is given twice"),
        (raw(line="1,2"), "X is missing"),
        (raw(35, line="1,2,'1',0,0.1,0,150"), "revision 35 has a name"),
        (raw(zone="3,1,0,1,1,1,0,100,'',7"), "is a section's 0 missing"),
        (raw(transformer="2,3\n0,0.1\n1"), "before a transformer's last winding"),
        (raw(transformer="2,3,0,'1',1,3\n9e6,0.01\n1\n1"), "more than the whole"),
        (raw(bus="1\n2\n3", transformer="2,3,0,'1',2\n0,0.1\n230\n110"), "bus 2 has no BASKV"),
        (raw(transformer="2,3\n0,0.1\n1e300\n1"), "too large or small"),
        (raw().partition("2,3,")[0], "no closing Q"),
        ("1" + raw(load="9")[1:], "change case .* export the whole case"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_fault_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(sp.InputError, match=cause):
        read(text)
