"""What a live twin has learned, as a ``calibration_file``."""

from collections.abc import Iterator

import numpy as np

from twinloop_sim.engine.learned import as_plain, best_distance_m
from twinloop_sim.engine.network import Network
from twinloop_sim.errors import ConflictError
from twinloop_sim.radio.learned import LOAD, Correction, Learned, LearnedCurrents, LearnedDevice
from twinloop_streams.learners.offsets import LENGTH, TRACKED
from twinloop_streams.twin.fleet_network import is_surveyed, stated_traffic
from twinloop_streams.twin.twin import Twin

_MOST_LINKS = 5_000  # each takes 5 kB; a larger fleet's links are exported as a loss and a fading
_FAR_AWAY = 1e3  # a situation at which only the offsets' constant is left


def _correction(twin: Twin, kpi: str) -> Correction:
    """Bells around the situations that have been seen, which give the twin's offsets there."""
    calibration = twin.calibration
    seen = [each.situation for each in calibration.offsets.residuals.get(kpi, [])]
    seen += [lesson.situation for lesson in calibration.site.lessons]
    today = twin.situation(twin.network, twin.settings)
    points = np.unique(np.array([today.tolist(), *seen]).round(1), axis=0)
    constant, _ = twin.offset(kpi, today + _FAR_AWAY)
    local = [twin.offset(kpi, point)[0] - constant for point in points]
    likeness = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / (2 * LENGTH**2))
    weights = np.linalg.solve(likeness + 1e-3 * np.eye(len(points)), local)
    spans = twin.spans | {LOAD: 1.0}
    widths = {name: LENGTH * span for name, span in spans.items()}
    return Correction(constant, widths, (points * list(spans.values())).tolist(), weights.tolist())


def _devices(twin: Twin, network: Network) -> Iterator[LearnedDevice]:
    period_s, payload_bytes = stated_traffic(twin.scenario, twin.members)
    is_stated = twin.definition.scenario is not None
    has_places = is_stated or is_surveyed(twin.scenario, twin.members)
    distances_m, losses_db = best_distance_m(network), network.loss_db.min(axis=1)
    for row, member in enumerate(twin.members):
        yield LearnedDevice(
            name=member.name,
            loss_db=round(float(losses_db[row]), 2),
            distance_m=round(float(distances_m[row]), 2) if has_places else None,
            fading_db=round(float(network.fading_db[row]), 2),
            period_ratio=float(network.period_s[row] / period_s[row]) if is_stated else 1.0,
            payload_ratio=float(max(network.payload_bytes[row], 1) / payload_bytes[row])
            if is_stated
            else 1.0,
            current_ratio=round(member.current_ratio, 4),
        )


def learned_by(twin: Twin) -> Learned:
    """Raises ``ConflictError`` if the twin has learned nothing yet."""
    twin = twin.real_part
    if not (twin.members and twin.calibration.version):
        raise ConflictError("the twin has learned nothing yet")
    if twin.sample:
        raise ConflictError("a fleet this large is learned on a sample, which no file can hold yet")
    network, hardware = twin.network, twin.scenario.hardware
    currents = LearnedCurrents.of(
        hardware.with_currents(twin.calibration.currents.predict(hardware).mean_ma)
    )
    currents.voltage_v = network.voltage_v
    path_loss, stated = network.path_loss, twin.scenario.path_loss
    has_offset = {kpi: kpi != "delivery_pct" or not twin.is_heard_by_frame for kpi in TRACKED}
    earlier = twin.scenario.learned
    learned = Learned(
        calibration_format=1,
        technology=twin.scenario.technology,
        currents=currents,
        path_loss=earlier.path_loss if earlier else None,
        corrections={kpi: _correction(twin, kpi) for kpi in TRACKED if has_offset[kpi]},
        devices=list(_devices(twin, network)),
        other_links_db=(
            float(path_loss.reference_loss_db - stated.reference_loss_db),
            float(path_loss.shadowing_db),
        ),
        interference=(float(network.interference.busy), float(network.interference.loss)),
        rivals=[as_plain(rival) for rival in network.rivals],
    )
    if network.mesh and network.mesh.parents is not None:
        learned.parents = network.mesh.parents.tolist()
        learned.parents_chosen_at_dbm = np.asarray(twin.settings["tx_power_dbm"]).tolist()
    if links := network.measured:
        learned.available = 1 - float(np.average(links.in_outages, weights=1 / network.period_s))
        learned.links = as_plain(links) if len(network) <= _MOST_LINKS else None
    return learned
