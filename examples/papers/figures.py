"""What the scripts that redraw the papers' figures share."""

import sys
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxq

jax.config.update("jax_enable_x64", True)

# Liu's three service times, each of mean 1.
SERVICES = {
    "exponential": jaxq.Exponential(1),
    "Erlang": jaxq.Erlang(5, 5),
    "hyper-exponential": jaxq.HyperExponential([0.2] * 5, [4, 2, 1, 0.8, 0.5]),
}


def draw(name: str, panels: list[tuple[str, str, str, dict]], columns: int = 3) -> None:
    """Save panels of `(title, x label, y label, {label: (x, y)})` in the folder given as an argument."""
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
    for index, (title, x_label, y_label, curves) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index, title=title, xlabel=x_label, ylabel=y_label)
        for label, (x, y) in curves.items():
            axes.plot(x, y, label=label)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/figures")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)
    print(folder / f"{name}.png")
