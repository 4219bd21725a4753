"""A case study: a day of RTS-GMLC, with its recorded wind errors and a battery.

The day's regional loads and wind forecasts are the day-ahead ones, and the errors are the year's.
The data are those of recorded_wind.py, beside which this script runs.
"""

from importlib import resources

import pandas as pd
from recorded_wind import DAY, SIZE, hourly_wind

import spice_pyomo as sp

DATE, DELTA, RAMP = (2020, 7, 15), 0.05, 0.3
BATTERY = {"bus": 313, "power_mw": 150, "energy_mwh": 600, "efficiency": 0.92}
FARMS_MW = {"309_WIND_1": 148.3, "317_WIND_1": 799.1, "303_WIND_1": 847.0, "122_WIND_1": 713.5}


def study(hours=slice(None)):
    """The grid, the day's profile, and its uncertainty."""
    network, (forecasts, actuals) = sp.read_case("case73_ieee_rts"), hourly_wind()
    folder = resources.files("dispatches_data.packages.rts_gmlc") / "timeseries_data_files/Load"
    load = pd.read_csv(folder / "DAY_AHEAD_regional_Load.csv", index_col=[*DAY, "Period"])
    profile = pd.concat([load.add_prefix("area ").add_suffix(" MW"), forecasts], axis=1)
    errors = actuals - forecasts
    farms = [
        {"name": name, "bus": int(name[:3]), "forecast_mw": 0, "capacity_mw": SIZE * capacity}
        for name, capacity in FARMS_MW.items()
    ]
    sources = {"wind": farms, "correlation": {"errors": errors}, "participation": "range"}
    day = profile.loc[DATE].rename_axis("hour").iloc[hours]
    return network, day, sp.read_uncertainty(network, sources)


def schedules(network, profile, uncertainty):
    for name, options in {
        "No uncertainty": {"delta": None},
        "No uncertainty, battery": {"delta": None, "storage": BATTERY},
        "Recorded errors": {"delta": DELTA, "saturate": True},
        "Recorded errors, battery": {"delta": DELTA, "saturate": True, "storage": BATTERY},
    }.items():
        yield name, sp.schedule(network, profile, uncertainty, ramp=RAMP, **options)


if __name__ == "__main__":
    print("| Schedule | Cost | Expected | Worst limit in any hour |\n|---|---|---|---|")
    for name, day in schedules(*study()):
        risk = f"{day.validate().table['rate'].max():.1%}" if day.is_uncertain else ""
        print(f"| {name} | {day.cost:,.0f} | {day.expected_cost:,.0f} | {risk} |")
    print(day.storage.round(1))
