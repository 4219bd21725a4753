"""Whether `uq` ends with a trusted table, on all typical PGLib cases of up to 14,000 buses."""

import json
from collections import Counter

from benchmarks.common import arguments, command, show
from benchmarks.pglib import baseline


def main() -> None:
    most = 5 if arguments(__doc__).quick else 14_000
    rows = []
    for name, (buses, _) in baseline().items():
        if buses > most or "__" in name:
            continue
        run = command(f"uq {name} --engine newton --json")
        found = json.loads(run.output)
        how = f"degree {found['options']['degree']}" if found["method"] == "spice" else "flows"
        check = found["accuracy"]
        rows.append(
            (name, found["dispatch"], how, check["trusted"], check["unsolved"], run.seconds)
        )
        print(*rows[-1], flush=True)
    ways = ", ".join(f"{count} by {how}" for how, count in Counter(r[2] for r in rows).items())
    show(
        "Trusted tables", ["Cases", "Trusted", "How"], [[len(rows), sum(r[3] for r in rows), ways]]
    )
    show(
        "Beyond degree 2",
        ["Case", "Dispatch", "Risks from", "Trusted", "Samples with no power flow", "Seconds"],
        [row for row in rows if row[2] != "degree 2"],
    )


if __name__ == "__main__":
    main()
