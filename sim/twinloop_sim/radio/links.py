"""Links from devices to gateways. A large network keeps only each device's nearest."""

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.radio.propagation import LogDistance, distances_m

# Up to this many links, a table of all distances is quicker than a k-d tree.
_FEW_LINKS = 10_000
# Up to this many links, every device keeps a link to every gateway. It trades the effect of far
# gateways against memory and run time.
_DENSE_LINKS = 1_000_000


def links_kept(devices: int, gateways: int, nearest: int) -> int:
    """To how many gateways each device keeps a link: all, or in a large network the ``nearest``.

    >>> links_kept(devices=100, gateways=50, nearest=8)
    50
    >>> links_kept(devices=100_000, gateways=50, nearest=8)
    8
    """
    return gateways if devices * gateways <= _DENSE_LINKS else min(nearest, gateways)


def nearest_gateways(devices_m: Floats, gateways_m: Floats, count: int) -> Ints:
    """The indices of the ``count`` nearest gateways, in a row for each device.

    They are nearest first, except that if all gateways are kept, they are in their own order.
    """
    if count == len(gateways_m):
        return np.broadcast_to(np.arange(count), (len(devices_m), count))
    if count == 1 and len(devices_m) * len(gateways_m) <= _FEW_LINKS:
        return distances_m(devices_m, gateways_m).argmin(axis=1, keepdims=True)
    from scipy.spatial import KDTree

    _, nearest = KDTree(gateways_m).query(devices_m, count, workers=-1)
    return nearest.reshape(-1, count)


def gateway_loss_db(
    path_loss: LogDistance, devices_m: Floats, gateways_m: Floats, nearest: int
) -> tuple[Ints, Floats]:
    """The indices of the gateways that are kept for each device, and the mean loss to them.

    :param nearest: how many gateways a device keeps, where all would be too many.
    """
    kept = links_kept(len(devices_m), len(gateways_m), nearest)
    index = nearest_gateways(devices_m, gateways_m, kept)
    if index.shape[1] == len(gateways_m):
        return index, path_loss.mean_loss_db(devices_m, gateways_m)
    if type(path_loss) is LogDistance:  # the same as below, without a row of six for each link
        squares_m2 = sum((devices_m[:, [i]] - gateways_m[:, i][index]) ** 2 for i in range(3))
        return index, path_loss.at_distance_db(np.sqrt(squares_m2))
    links_m = np.hstack([np.repeat(devices_m, index.shape[1], 0), gateways_m[index.ravel()]])
    return index, path_loss.of_links_db(links_m).reshape(index.shape)
