"""Draw the picture of docs/depth-claims.md: three simulated groups, and the tests of each."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from PIL import Image

from laminarflow.report.style import COLORS, new_figure
from laminarflow.simulate.responses import Responder
from laminarflow.stats.anova import repeated_anova
from laminarflow.stats.depth_specificity import crossover_p, shape_p

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "pictures" / "depth-claims.png"
N_PEOPLE, NOISE_PERCENT = 12, 0.05
LAYERS = ("deep", "middle", "superficial")
# The neural activity of A in each layer. That of B is 1 throughout.
CASES = {
    "A is 20% stronger than B in every layer": (1.2, 1.2, 1.2),
    "A is 50% stronger in the deep layer only": (1.5, 1.0, 1.0),
    "A is 30% stronger in the deep layer, and 30% weaker in the superficial one": (1.3, 1.0, 0.7),
}


def simulate(activity: tuple[float, ...], rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Return the BOLD responses to A and to B in percent, each (people, layers)."""
    gain = np.array([Responder.draw(rng, len(LAYERS)).gain for _ in range(N_PEOPLE)])
    noise = NOISE_PERCENT * rng.standard_normal((2, *gain.shape))
    return gain * activity + noise[0], gain + noise[1]


def verdict(test: str, p: float) -> str:
    return f"{test}: p < 0.001" if p < 0.001 else f"{test}: p = {p:.2f}"


def draw_profile(axes: Axes, profiles: NDArray, color: str, label: str | None = None) -> None:
    axes.plot(LAYERS, profiles.T, color=color, alpha=0.15, linewidth=0.7)
    axes.plot(LAYERS, profiles.mean(axis=0), "o-", color=color, label=label)


def draw_case(row: NDArray, a: NDArray, b: NDArray) -> None:
    measured, difference, scaled = row
    for name, profiles, color in (("A", a, COLORS[0]), ("B", b, COLORS[1])):
        draw_profile(measured, profiles, color, name)
        draw_profile(scaled, profiles / profiles.mean(axis=1, keepdims=True), color)
    draw_profile(difference, a - b, "black")
    difference.axhline(0, color="0.6", linewidth=0.8)
    measured.set(ylabel="BOLD response (%)", ylim=(0, 4.5))
    difference.set(ylabel="A − B (%)", ylim=(-1.2, 1.5))
    scaled.set(ylabel="Scaled to a mean of 1", ylim=(0.3, 1.8))
    measured.legend(loc="upper left", ncols=2)
    interaction = verdict("interaction", repeated_anova(a - b, ["depth"])["p"][0])
    crossover = verdict("crossover", float(crossover_p(a - b)))
    shape = verdict("shape", float(shape_p(a, b)))
    for axes, text in ((difference, f"{interaction}\n{crossover}"), (scaled, shape)):
        axes.text(0.04, 0.98, text, transform=axes.transAxes, va="top")


def main() -> None:
    rng = np.random.default_rng(0)
    figure, unused = new_figure(size=(8.4, 6.9))
    unused.remove()
    for panel, (title, activity) in zip(figure.subfigures(len(CASES)), CASES.items(), strict=True):
        panel.suptitle(title, fontweight="bold")
        draw_case(panel.subplots(1, 3), *simulate(activity, rng))
    figure.savefig(PICTURE, dpi=95)
    with Image.open(PICTURE) as picture:
        picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
