"""Getting pandapower networks: the built-in test systems and users' files."""

import copy
from functools import cache
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower import networks as test_systems
from pandapower.toolbox import reindex_buses

from decomposition.errors import InputError, faults_in
from decomposition.text import decode, read_bytes
from networks.from_pandapower import MODEL_OPTIONS
from networks.net_tables import Net
from networks.readers.empty import table_names
from networks.readers.faults import check_net
from networks.readers.matpower import net_from_matpower
from networks.readers.saved_nets import net_from_excel, net_from_json
from networks.readers.tidy import tidy
from networks.suffixes import network_suffix

BUILT_IN = {
    "ieee9": "case9",
    "ieee24": "case24_ieee_rts",
    "ieee33": "case33bw",
    "ieee39": "case39",
    "ieee118": "case118",
}


def built_in_net(name: str) -> Net:
    """pandapower's test system, with its buses numbered from 1 as in the literature."""
    return copy.deepcopy(_built_in_net(name))


@cache
def _built_in_net(name: str) -> Net:
    net = getattr(test_systems, BUILT_IN[name])()
    reindex_buses(net, {bus: bus + 1 for bus in net.bus.index})
    net.bus["name"] = net.bus.index.astype(str)
    tidy(net)
    return net


def read_net(path: str | Path) -> Net:
    """A MATPOWER ``.m`` file, or pandapower's ``.json`` or ``.xlsx``, as a pandapower network. No code in it is run."""
    return net_from_file(read_bytes(Path(path)), Path(path).name, str(path))


def net_as_json(net: Net) -> str:
    """Without the year of profiles that SimBench hangs on its networks, or the tables without rows."""
    if not isinstance(net, pp.pandapowerNet):
        raise InputError("must be a pandapower network or the path of one.")
    shallow = copy.copy(net)
    shallow.pop("profiles", None)
    for name in table_names().intersection(shallow):
        if isinstance(shallow[name], pd.DataFrame) and shallow[name].index.empty and name != "bus":
            del shallow[name]
    return pp.to_json(shallow)


def net_from_file(
    content: bytes, name: str, place: str, *, encoding: str | None = None, as_feeder: bool = False
) -> Net:
    """The file's ``name`` gives its format."""
    suffix = network_suffix(name, place, content)
    if suffix == ".m":
        return net_from_matpower(decode(content, place, encoding), place, as_feeder=as_feeder)
    net = (
        net_from_excel(content, place) if suffix == ".xlsx" else net_from_json(decode(content, place, encoding), place)
    )
    with faults_in(place):
        tidy(net)
        check_net(net)
    # The replay must solve the model that was read, and in its own way.
    options = net.user_pf_options if isinstance(net.user_pf_options, dict) else {}
    net.user_pf_options = {key: value for key, value in options.items() if key in MODEL_OPTIONS}
    return net
