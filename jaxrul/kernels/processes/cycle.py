"""A swing that each unit goes through at its own phase and size."""

from ..parameters import Checked, Numbers, measured


class Cycle(Checked):
    """A reading is wear + size·shape(age/period + phase), as with regular clean-ups.

    The last four fields describe the wear beneath only so far as is needed to tell the swing from it.
    """

    period: Numbers = measured("In the model's unit of time", "positive")
    shape: Numbers = measured("The typical unit's swing at even steps of a period, with mean 0", axes=1)
    size_sd: Numbers = measured("How the size, whose mean is 1, differs between units", "non-negative")
    size_change: Numbers = measured("How it differs from one cycle to the next", "non-negative")
    slope: Numbers = measured("The mean rate of wear")
    slope_sd: Numbers = measured("How that differs between units", "non-negative")
    diffusion: Numbers = measured("The scatter that grows with time", "non-negative")
    noise: Numbers = measured("The error of one reading", "positive")

    def __check_init__(self) -> None:
        if self.shape.ndim != 1 or len(self.shape) < 2:
            raise ValueError("the shape of a cycle is a list of two numbers or more")
