"""Between our settings and the fields of a ``LinkADRReq``."""

from twinloop_services.connectors.lorawan.steering import Target
from twinloop_sim.errors import InputError
from twinloop_sim.radio.parameters import Config
from twinloop_sim.radio.regions import NARROW_KHZ, Region


def target_of(config: Config, region: Region) -> Target:
    """The request for a device's settings. A power is rounded down to one that the region has.

    >>> from twinloop_sim.radio.regions import region_named
    >>> target_of({"spreading_factor": 9, "tx_power_dbm": 11}, region_named("EU868"))
    Target(data_rate=3, power_index=2, nb_trans=None)
    """
    rate = config.get("spreading_factor"), config.get("bandwidth_khz", NARROW_KHZ)
    indexes = [index for index, each in region.rates.items() if each == rate]
    if not indexes:
        raise InputError(f"this region has no data rate of SF{rate[0]} at {rate[1]} kHz")
    power_dbm, copies = config.get("tx_power_dbm"), config.get("nb_trans")
    return Target(
        data_rate=indexes[0],
        power_index=None if power_dbm is None else region.power_index(power_dbm),
        nb_trans=None if copies is None else int(copies),
    )


def unseen_settings(target: Target, region: Region) -> Config:
    """Those of a request's values that no uplink shows."""
    config: Config = {}
    if target.power_index is not None:
        config["tx_power_dbm"] = region.power_dbm(target.power_index)
    if target.nb_trans is not None:
        config["nb_trans"] = target.nb_trans
    return config
