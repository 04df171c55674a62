"""The kinds of fixed effects. Other code asks what a kind holds, and never which it is."""

from enum import StrEnum


class Effects(StrEnum):
    """The values of the option `effects`."""

    GROUP_TIME = "group_time"
    GROUP_TIME_UNIT = "group_time+unit"
    GROUP = "group"
    UNIT = "unit"
    TIME_UNIT = "time+unit"

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def by_group(self) -> bool:
        """Whether each group has effects of its own."""
        return "group" in self

    @property
    def by_period(self) -> bool:
        return "time" in self

    @property
    def by_unit(self) -> bool:
        return "unit" in self

    @property
    def has_paths(self) -> bool:
        """Whether each group has an effect in each period."""
        return self.by_group and self.by_period

    @property
    def levels_only(self) -> bool:
        """Whether each group has one effect, which is constant in time."""
        return self.by_group and not self.by_period

    @property
    def shares_periods(self) -> bool:
        """Whether there are period effects that all groups share."""
        return self.by_period and not self.by_group

    def path_length(self, n_periods: int) -> int:
        """The number of free effects of one group."""
        return n_periods - self.by_unit if self.has_paths else int(self.by_group)

    @property
    def description(self) -> str:
        if self.levels_only:
            return "group, constant over time"
        periods = ["group by period" if self.by_group else "period"] * self.by_period
        return ", and ".join(periods + ["unit"] * self.by_unit)

    def terms(self, unit: str, time: str) -> list[str]:
        """The effects under the names of the data's columns, as in ["group-year", "state"]."""
        shared = "-".join(["group"] * self.by_group + [time] * self.by_period)
        return [shared] * bool(shared) + [unit] * self.by_unit
