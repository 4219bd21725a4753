"""Each benchmark's quick mode runs and fills its tables. No time is judged here."""

import runpy
import sys

import pytest
from truth import ROOT


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("peers", ["| `uq --engine ipopt` |", "132 power flows and a fit", "is refused in"]),
        ("paper", ["| Full degree 2 |", "| Uniform Monte Carlo |", "### Storage", "3 of 3"]),
        ("pglib", ["| 6 | 6 |"]),
        ("saturation", ["case57_ieee", "| 2 | 2 |"]),
        ("inputs", ["Monte Carlo (s)", "holds: True"]),
        ("joint", ["case5_pjm, 2"]),
        ("heuristics", ["| Nothing | 0 | +0.0% |"]),
        ("trust", ["| 2 | 2 |"]),
        ("studies", ["| case33bw, feeder |", "| direct, optimal factors |", "every limit holds"]),
        ("security", ["| case_ACTIVSg500 | 10 | 74,7", "| case5_pjm | 6 |", "| Risk sweep |"]),
        ("schedule", ["| case118_ieee | Chance-constrained |", "| True |"]),
        ("rare", ["| Any limit |", "| `assess_risk`, 20 limits |"]),
        ("equipment", ["| CIGRE MV | 15 | 1 | 0 |"]),
        ("sweeps", ["case118_ieee"]),
    ],
)
@pytest.mark.filterwarnings("ignore")  # those of the peers
def test_quick_mode(name, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PYTHONUTF8", "1")
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_module(f"benchmarks.{name}", run_name="__main__")
    printed = capsys.readouterr().out
    assert [text for text in expected if text not in printed] == []
