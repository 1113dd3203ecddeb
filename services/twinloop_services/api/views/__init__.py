"""What the log holds, in the shapes that the API answers with."""

from twinloop_services.api.views.device_list import device_list_view
from twinloop_services.api.views.devices import devices_view, one_device_view
from twinloop_services.api.views.diagnosis import diagnosis_view
from twinloop_services.api.views.fleet import find_fleet, fleet_view, windows_view
from twinloop_services.api.views.rollouts import (
    decisions_view,
    find_rollout,
    job_view,
    rollout_view,
    rollouts_view,
)
from twinloop_services.api.views.shape import View
from twinloop_services.api.views.site_map import map_view

__all__ = [
    "View",
    "decisions_view",
    "device_list_view",
    "devices_view",
    "diagnosis_view",
    "find_fleet",
    "find_rollout",
    "fleet_view",
    "job_view",
    "map_view",
    "one_device_view",
    "rollout_view",
    "rollouts_view",
    "windows_view",
]
