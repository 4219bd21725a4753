"""PSS/E RAW files, against the currents that the format's own equipment models draw."""

import re
import warnings

import numpy as np
import pytest
from scipy.optimize import fsolve

import spice_pyomo as sp
from spice_pyomo.network import rows_of

END = "0 / END\n"
WINDING = "{}, 0, {}, 90, 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0, 0, 0"
STAR = {1: 0.002 + 0.05j, 2: 0.001 + 0.03j, 3: 0.003 + 0.07j}  # the windings' own impedances


def raw(voltages):
    """Five buses with `voltages` stored, the last of which is a star point's."""
    vm, va = np.abs(voltages), np.angle(voltages, deg=True)
    names, kinds = ["Köln", "Mill", "Town", "Works", "Dam"], [3, 1, 1, 1, 2]
    pairs = (STAR[1] + STAR[2], STAR[2] + STAR[3], STAR[3] + STAR[1])
    owner = "1, 1.0, 0, 1.0, 0, 1.0, 0, 1.0"
    sections = [
        [
            f"{i + 1}, '{name}', 110, {kind}, 1, 1, 1, {vm[i]:.9f}, {va[i]:.9f}, 1.1, 0.9, 1.1, 0.9"
            for i, (name, kind) in enumerate(zip(names, kinds, strict=True))
        ],
        [
            "3, '1', 1, 1, 1, 40, 10, 8, 3, 6, -2, 1, 1, 0",
            "4, '1', 1, 1, 1, 15, 5, 0, 0, 0, 0, 1, 1, 0",
        ],
        ["2, '1', 1, 1.0, 4.0"],
        [
            "1, '1', 0, 0, 99, -99, 1.02, 0, 100, 0, 1, 0, 0, 1, 1, 100, 200, 0, 1, 1.0",
            "5, '1', 20, 0, 99, -99, 1.01, 0, 100, 0, 1, 0, 0, 1, 1, 100, 50, 0, 1, 1.0",
        ],
        ["1, 2, 'B7', 0.01, 0.06, 0.04, 120, 0, 0, 0.002, -0.03, 0.001, 0.02, 1, 1, 0, 1, 1.0"],
        [
            f"5, 2, 0, '1', 1, 1, 1, 0.004, -0.02, 2, 'Step up', 1, {owner}, ''",
            "0.003, 0.09, 100",
            WINDING.format(1.04, 3),
            "1.0, 0",
            f"2, 3, 4, '1', 1, 1, 1, 0.003, -0.01, 2, 'Tee', 1, {owner}, ''",
            "".join(f"{z.real}, {z.imag}, 100, " for z in pairs) + f"{vm[5]}, {va[5]}",
            WINDING.format(0.98, 0),
            WINDING.format(1.02, 0),
            WINDING.format(1.0, 0),
        ],
        *[[]] * 10,
        ["4, 1, 0, 1, 1.05, 0.95, 0, 100, '', 6.0, 3, 3.0"],
    ]
    body = "".join("".join(f"{line}\n" for line in lines) + END for lines in sections)
    return f"0, 100.0, 33, 0, 1, 50.0\nFive buses\n\n{body}Q\n"


def drawn(v):
    """The power that the equipment draws from each bus, in p.u."""
    i = np.zeros(6, complex)

    def series(a, b, z, ratio=1.0):
        through = (v[a] / ratio - v[b]) / z
        i[a] += through / np.conj(ratio)
        i[b] -= through

    series(0, 1, 0.01 + 0.06j)
    series(4, 1, 0.003 + 0.09j, 1.04 * np.exp(1j * np.radians(3)))
    for bus, ratio in ((1, 0.98), (2, 1.02), (3, 1.0)):
        series(bus, 5, STAR[bus], ratio)
    at_2 = 0.02j + (0.001 + 0.02j) + (0.01 + 0.04j) + (0.003 - 0.01j)
    i += v * [0.02j + (0.002 - 0.03j), at_2, 0.06 - 0.02j, 0.06j, 0.004 - 0.02j, 0]
    return v * i.conj() + [0, 0, 0.4 + 0.1j + (0.08 + 0.03j) * abs(v[2]), 0.15 + 0.05j, -0.2, 0]


@pytest.fixture(scope="module")
def solved():
    def phasors(x):
        return np.r_[1.02, x[:3], 1.01, x[3]] * np.exp(1j * np.r_[0, x[4:]])

    def mismatch(x):
        s = drawn(phasors(x))
        return np.r_[s.real[1:], s.imag[[1, 2, 3, 5]]]

    return phasors(fsolve(mismatch, np.r_[np.ones(4), np.zeros(5)], xtol=1e-12))


def read(folder, text, encoding="utf-8"):
    (folder / "five.raw").write_bytes(text.encode(encoding))
    with warnings.catch_warnings(record=True, action="always") as caught:
        network = sp.read_case(folder / "five.raw")
    return network, " ".join(str(warning.message) for warning in caught)


def test_a_solved_file_gives_its_voltages(solved, tmp_path):
    network, notices = read(tmp_path, raw(solved))
    buses = sp.power_flow(network, engine="newton").buses
    np.testing.assert_allclose(buses["vm_pu"], np.abs(solved), atol=1e-7)
    np.testing.assert_allclose(buses["va_deg"], np.angle(solved, deg=True), atol=1e-6)
    assert "switched shunts at bus 4" in notices
    assert "differs" not in notices
    assert network.elements("branch")["index"].tolist() == ["1-2-B7", "5-2-1", *["2-3-4-1"] * 3]


def test_stored_voltages_that_are_no_solution_are_pointed_out(solved, tmp_path):
    _, notices = read(tmp_path, raw(solved * [1, 1, 1, 1.03, 1, 1]))
    assert "differs from the stored voltages by up to 0.03" in notices and "at buses 4," in notices


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_other_encodings_read_the_same(solved, tmp_path, encoding):
    network, _ = read(tmp_path, raw(solved).replace("\n", "\r\n"), encoding)
    assert network.sha256 == read(tmp_path, raw(solved))[0].sha256
    assert network.bus_names[0] == "Köln"


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[: text.index("5, 2, 0, '1'")], "no closing Q|Cannot read"),
        (lambda text: text.replace(" 33, 0, 1, 50", " 30, 0, 1, 50"), "revision 32 to 35"),
        (lambda text: text.replace("0.01, 0.06", "0.01, six"), "Cannot read"),
    ],
)
def test_a_damaged_file_is_refused(solved, tmp_path, damage, cause):
    with pytest.raises(sp.InputError, match=cause):
        read(tmp_path, damage(raw(solved)))


@pytest.mark.parametrize(
    ("old", "new"),
    [("1, 2, 'B7'", "1, -2, 'B7'"), ("0 / END", "0,"), ("0 / END", "0 / begin next")],
)
def test_other_spellings_read_the_same(solved, tmp_path, old, new):
    network, _ = read(tmp_path, raw(solved).replace(old, new))
    assert network.sha256 == read(tmp_path, raw(solved))[0].sha256


@pytest.mark.parametrize("ending", ["3, 0.95", "2", "2, 0.9 / farm, north", "2 0.9"])
@pytest.mark.parametrize("revision", [33, 35])
def test_a_wind_units_control_mode_is_named(solved, tmp_path, ending, revision):
    text = raw(solved).replace("50, 0, 1, 1.0", "50, 0" + ", 1, 1.0" * 4 + f", {ending}")
    text = text if revision == 33 else in_revision(text, revision)
    assert "(WMOD) of the wind units at bus 5" in read(tmp_path, text)[1]
    assert "WMOD" not in read(tmp_path, text.replace(f"1.0, {ending}", "1.0, 0, 1.0"))[1]


@pytest.mark.parametrize("running", [0, 1])
def test_distributed_generation_is_no_part_of_the_load(solved, tmp_path, running):
    text = in_revision(raw(solved), 35)
    old = "15, 5, 0, 0, 0, 0, 1, 1, 0"
    network, notices = read(tmp_path, text.replace(old, f"{old}, 12, 2, {running}, 'homes'"))
    assert network.bus[3, 2:4].tolist() == [15, 5] and "extras" not in notices
    assert rows_of(network, "fixed_injection").tolist() == [[4, 12, 2]] * running


def test_a_correction_table_scales_the_impedance_of_its_windings(solved, tmp_path):
    sections = raw(solved).split(END)
    sections[9] = "7, 0.9, 2, 1.1, 3\n"
    for ratio in ("1.04", "1.02"):  # the step-up transformer, and the second of three windings
        sections[5] = re.sub(rf"(?m)^({ratio}, .* 33), 0", r"\1, 7", sections[5])
    corrected, plain = (read(tmp_path, t)[0] for t in (END.join(sections), raw(solved)))
    factors = corrected.branch[:, 2:4] / plain.branch[:, 2:4]
    np.testing.assert_allclose(factors.T, [[1, 2.7, 1, 2.6, 1]] * 2)


def test_a_correction_between_windings_is_named(solved, tmp_path):
    sections = in_revision(raw(solved), 35).split(END)
    sections[7] = (
        sections[7].replace("''\n0.003, 0.08", "'', 1\n0.003, 0.08").replace("33, 0", "33, 7")
    )
    sections[7] = re.sub(r"(?m)^(0.98(, [^,]*){14}), 0", r"\1, 1", sections[7])  # its control mode
    sections[11] = "7, 0.9, 2, 0, 1.1, 3, 0, 0, 0, 0\n"
    assert "ZCOD" in read(tmp_path, END.join(sections))[1]


def in_revision(text, revision):
    """The fields that revision 32 lacks, and those that 34 and 35 add, by the format's layout."""
    head, *lines = text.replace(" 33, 0, 1, 50", f" {revision}, 0, 1, 50").split("\n", 3)
    sections = [[line.split(", ") for line in part.splitlines()] for part in lines[2].split(END)]
    buses, loads, _, units, branches, transformers = sections[:6]

    def insert(records, at, fields):
        for record in records:
            record[at:at] = fields

    if revision == 32:
        for record in (*buses, *loads):
            del record[9 if record in buses else 13 :]
    else:
        windings = [record for record in transformers if record[3:4] == ["90"]]
        insert(branches, 9, ["0"] * 9)
        insert(branches, 6, ["'Main line'"])
        insert(windings, 6, ["0"] * 9)
        sections.insert(5, [])
        if revision == 35:
            insert(units, 19, ["0"])
            insert(units, 8, ["0"])
            insert(windings, 17, ["0"])
            insert(sections[17], 7, ["0"])
            insert(sections[17], 1, ["'1'"])
            insert(sections[17], 12, ["1"])
        sections.insert(0, [["GENERAL", "THRSHZ=0.0001"]])
        head = f"@!IC,SBASE,REV\n{head}"
    body = END.join("".join(", ".join(r) + "\n" for r in section) for section in sections)
    return "\n".join([head, *lines[:2], body])


@pytest.mark.parametrize("revision", [32, 34, 35])
def test_every_revision_gives_the_same_grid(solved, tmp_path, revision):
    network, notices = read(tmp_path, in_revision(raw(solved), revision))
    flow = sp.power_flow(network, engine="newton")
    np.testing.assert_allclose(flow.buses["vm_pu"], np.abs(solved), atol=1e-7)
    assert network.branch[:, 5].tolist() == [120, 90, 90, 90, 90]
    assert network.gen[:, 8].tolist() == [200, 50] and "differs" not in notices


@pytest.mark.parametrize("written", ["'G2'", '"G2"', "G2"])
def test_generators_keep_their_machine_identifiers(solved, tmp_path, written):
    text = raw(solved).replace("5, '1', 20", f"  @! hydro\n5, {written}, 20")
    network, _ = read(tmp_path, text)
    assert network.elements("generator")["index"].tolist() == ["1-1", "5-G2"]


def test_a_remote_regulator_holds_the_other_bus(solved, tmp_path):
    text = raw(solved).replace("1.01, 0, 100", f"{abs(solved[1]):.6f}, 2, 100")
    network, notices = read(tmp_path, text)
    flow = sp.power_flow(network, engine="newton")
    np.testing.assert_allclose(flow.buses["vm_pu"], np.abs(solved), atol=1e-7)
    assert "differs" not in notices
    held = sp.monte_carlo(network, sp.load_areas(network, 1, 0.1), 20).vm_pu.std()
    assert held[2] < 1e-8 < 1e-4 < held[5]


def test_a_tie_of_zero_impedance_joins_its_buses(solved, tmp_path):
    network, notices = read(tmp_path, raw(solved).replace("0.01, 0.06", "0, 0"))
    buses = sp.power_flow(network, engine="newton").buses
    np.testing.assert_allclose(buses.loc[2], buses.loc[1], atol=1e-4)
    assert "ties of zero impedance at bus 1" in notices


@pytest.mark.parametrize("name", ["big.raw", "big.json"])
def test_an_oversized_file_is_refused_unread(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(sp.InputError, match="over the limit of 256 MB"):
        sp.read_case(tmp_path / name)


def test_stored_voltages_show_a_magnetising_admittance_that_was_halved(tmp_path):
    def text(v):
        buses = f"1,'A',110,3,1,1,1,1,0\n2,'B',110,1,1,1,1,{abs(v)},{np.angle(v, deg=True)}"
        unit = f"1,'1',0,{100 * ((1 - v) / 0.1j - 0.1j).conjugate().imag}"
        transformer = "1,2,0,'1',1,1,1,0.02,-0.2\n0,0.1\n1\n1"
        return f"0,100,33\n\n\n{buses}\n0\n0\n0\n{unit}\n0\n0\n{transformer}\n0\nQ\n"

    unloaded = 1 / (1 + 0.1j * (0.01 - 0.1j))
    network, notices = read(tmp_path, text(unloaded))
    assert "half the magnetising" in notices and "differs" not in notices
    assert sp.power_flow(network).buses.at[2, "vm_pu"] == pytest.approx(abs(unloaded))
