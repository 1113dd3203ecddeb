"""One window's evidence as columns, with a row for each device of the twin."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.kpis import Kpis
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.device_stage.state import Evidence, values_of
from twinloop_streams.twin.calibration import Cohort, Member
from twinloop_streams.twin.sampler import Rates


class Measured:
    """What the members measured in the open window. Index it by a field of ``Evidence``.

    :param chosen: which members to count; the others count as having measured nothing
    """

    def __init__(self, members: Sequence[Member], chosen: Bools | None = None) -> None:
        nothing = values_of(Evidence())
        rows = [values_of(member.pending) if member.pending else nothing for member in members]
        self.members = members
        values = np.fromiter(chain.from_iterable(rows), float, len(rows) * len(nothing))
        self._table = values.reshape(len(rows), len(nothing))
        self.leave_out(np.zeros(len(rows), dtype=bool) if chosen is None else ~chosen)

    def leave_out(self, is_left_out: Bools) -> None:
        """Count these members as having measured nothing."""
        self._table[is_left_out] = 0.0
        self.total = Evidence(*self._table.sum(axis=0).tolist())

    def __getitem__(self, field: str) -> Floats:
        return self._table[:, Evidence.__struct_fields__.index(field)]

    def per(self, part: str, whole: str) -> Floats:
        """Each device's ratio of two fields, with NaN where there is nothing to divide by."""
        return self[part] / np.where(self[whole] > 0, self[whole], np.nan)

    def expected(self, rates: Rates) -> Kpis:
        """The KPIs that the simulated rates give for exactly these devices and packets."""
        return rates.kpis(
            packets=self["packets_with_known_fate"],
            latencies=self["latencies"],
            seconds=self["metered_s"],
            attempted=self["packets_with_known_tries"],
        )

    def cohorts(self) -> list[Cohort]:
        """The evidence, summed for each configuration version."""
        rows = defaultdict(list)
        for row, member in enumerate(self.members):
            if member.pending:
                rows[member.summary.profile.config_version].append(row)
        return [
            Cohort(version, len(chosen), Evidence(*self._table[chosen].sum(axis=0).tolist()))
            for version, chosen in sorted(rows.items())
        ]

    def levels(self, scenario: Scenario) -> tuple[Floats, Floats]:
        """Each device's mean level in dBm, and its number of samples."""
        rssi_dbm = self.per("rssi_sum_dbm", "rssi_samples")
        snr_db = self.per("snr_sum_db", "snr_samples")
        by_snr_dbm = scenario.hardware.noise_dbm + snr_db
        uses_snr = scenario.radio.trusts_snr(rssi_dbm, snr_db, scenario.hardware.noise_dbm)
        samples = np.where(uses_snr, self["snr_samples"], self["rssi_samples"])
        return np.where(uses_snr, by_snr_dbm, rssi_dbm), samples
