"""Score 20 members at 4x, as medians over the fields.

python benchmarks/ensembles.py FINE... [--var NAME ...]
"""

import json
import statistics
import subprocess
import sys


def main() -> None:
    command = [
        sys.executable,
        "-m",
        "climdown",
        "evaluate",
        *sys.argv[1:],
        "--factor",
        "4",
        "--members",
        "20",
        "--json",
    ]
    variables = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)["variables"]
    rows = {}
    for label, variable in variables.items():
        single, members = variable["models"]["dfno"], variable["models"]["dfno x20"]
        rows[label] = (
            members["crps"] / single["mae"],
            members["spread_to_error"],
            members["fine_power"],
            single["fine_power"],
        )
    rows["median"] = tuple(statistics.median(column) for column in zip(*rows.values(), strict=True))
    print("| field | CRPS / single MAE | spread / error | finest octave, members | finest octave, single |")
    print("|---|--:|--:|--:|--:|")
    for label, row in rows.items():
        print(f"| {label} | {' | '.join(f'{value:.3f}' for value in row)} |")


if __name__ == "__main__":
    main()
