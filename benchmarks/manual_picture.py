"""Draw the manual's picture of stages: `python -m benchmarks.manual_picture`."""

from pathlib import Path

from matplotlib.figure import Figure

import pp_tnep
from pp_tnep.report import plot_grid, plot_loading

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "ieee24_stages.png"


def main() -> None:
    expanded = pp_tnep.plan(pp_tnep.cases.ieee24(), stages=pp_tnep.cases.ieee24_stages())
    cost = expanded.res_tnep["investment_cost"]
    figure = Figure((10.5, 5.2), layout="constrained")
    grid, loading = figure.subplots(1, 2, width_ratios=(2, 1))
    plot_grid(expanded, grid).set_title(
        rf"IEEE 24-bus system in three stages, with losses: {cost:.1f} M\$", fontsize=11
    )
    plot_loading(expanded, loading, most=12)
    figure.savefig(PICTURE, dpi=130)


if __name__ == "__main__":
    main()
