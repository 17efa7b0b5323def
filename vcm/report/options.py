"""How a report compares curves."""

from typing import Literal

from pydantic import NonNegativeInt

from vcm.core.options import Settings


class ReportOptions(Settings):
    anchor: str | None = None
    """The spec or name of the codec to compare the others with. By default VTM, else VVenC, else the first."""
    method: Literal["pchip", "cubic"] = "pchip"
    accuracy_range: tuple[float, float] | None = None
    """Narrows the BD-rate of the headline metric to this range."""
    resamples: NonNegativeInt = 200
    join: bool = False
    """Makes one curve of a codec whose points were measured in several runs."""
