"""What a report is asked for, and which of its parts the result allows."""

from typing import Any, NamedTuple

from jaxipw.analysis.fitting import Fitted
from jaxipw.analysis.results._samples import FitCollection, Settings
from jaxipw.core import HAZARD_RATIOS, Cohort, Quantity, curve_named, ruled_out_by


class Brief(NamedTuple):
    result: Any
    times: Any
    data: Any
    reference: Any
    ties: str
    settings: Settings
    look: dict[str, Any]  # keywords of the figures over time

    @property
    def samples(self) -> FitCollection:
        return self.result._samples

    @property
    def fitted(self) -> Fitted:
        return self.samples.first

    @property
    def quantity(self) -> Quantity:
        return curve_named(None, self.fitted.data)

    @property
    def errors(self) -> dict[str, Any]:
        """The keywords of the tables."""
        return {name: getattr(self.settings, name) for name in ("variance", "level", "seed")}

    @property
    def percent(self) -> str:
        return f"{100 * self.settings.level:g}%"

    @property
    def hazard_ratios(self) -> dict[str, str | None]:
        """For each kind, the option that rules it out, if one does."""
        data = self.fitted.data
        kinds = HAZARD_RATIOS if isinstance(data, Cohort) else {}
        return {kind: ruled_out_by(quantity, data) for kind, quantity in kinds.items()}

    def column(self, role: str) -> Any:
        return self.fitted.subjects.columns.get(role)
