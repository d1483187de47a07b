"""What each preset means for the loop. The aggregate has its own table, under the same names."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """The paper's loop is Algorithm 4 as published. `docs/paper.md` lists the differences.

    Attributes:
        replications, floor: The defaults of those options.
        most_initial_points: The default size of the design, if the budget allows.
    """

    name: str
    replications: int
    floor: float
    most_initial_points: int

    @property
    def is_adaptive(self) -> bool:
        return self.name != "paper"

    def initial_points(self, inputs: int) -> int:
        most = self.most_initial_points
        return min(4 + 2 * inputs, most) if self.is_adaptive else most


ADAPTIVE = Preset("adaptive", replications=1, floor=0.0, most_initial_points=30)
PAPER = Preset("paper", replications=3, floor=0.1, most_initial_points=20)
PRESETS = {preset.name: preset for preset in (ADAPTIVE, PAPER)}
