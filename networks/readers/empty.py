"""An empty pandapower network. pandapower takes a fifth of a second to make one, and a copy is far quicker."""

import copy
from functools import cache

from pandapower import create_empty_network

from networks.net_tables import Net

_template = cache(create_empty_network)


def empty_net() -> Net:
    return copy.deepcopy(_template())


def usual_columns(table: str) -> list[str]:
    return [key for key in _template()[table] if not key.startswith("tap_dependency")]
