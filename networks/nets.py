"""Getting pandapower networks: the built-in test systems and users' files."""

import copy
from functools import cache

import pandapower as pp
from pandapower import networks as test_systems
from pandapower.toolbox import reindex_buses

from decomposition.errors import InputError
from networks.from_pandapower import Net

BUILT_IN = {"ieee9": "case9", "ieee33": "case33bw", "ieee39": "case39", "ieee118": "case118"}


def built_in_net(name: str) -> Net:
    """pandapower's test system, with its buses numbered from 1 as in the literature."""
    return copy.deepcopy(_built_in_net(name))


@cache
def _built_in_net(name: str) -> Net:
    net = getattr(test_systems, BUILT_IN[name])()
    reindex_buses(net, {bus: bus + 1 for bus in net.bus.index})
    net.bus["name"] = net.bus.index.astype(str)
    if "tap_dependency_table" not in net.trafo:
        net.trafo["tap_dependency_table"] = False  # pandapower warns about its own file without this
    return net


def net_from_json(text: str, place: str) -> Net:
    """A network as ``pandapower.to_json`` writes it. pandapower's own checks against foreign code stay on."""
    try:
        net = pp.from_json_string(text, convert=True)
    except Exception as error:  # pandapower's decoder lets any kind of error through
        raise InputError(f"{place}: not a network saved by pandapower.to_json: {error}") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{place}: not a network saved by pandapower.to_json.")
    return net
