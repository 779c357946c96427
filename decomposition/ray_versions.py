"""Make sure that a cluster's nodes would run the same code as the driver."""

from collections.abc import Callable
from typing import Any

from decomposition.errors import InputError

PACKAGES = ("coordination", "decomposition", "networks")
SECONDS_TO_ANSWER = 60


def check_nodes(ray: Any) -> None:
    """A node that does not answer is left to the pool, which redoes lost work and has its own deadline."""
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    describe = _describer()
    ask, own = ray.remote(num_cpus=0, max_retries=0)(describe), describe()
    asked = {
        ask.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)).remote(): node
        for node in ray.nodes()
        if node["Alive"] and node["Resources"].get("CPU")
    }
    for task in ray.wait(list(asked), num_returns=len(asked), timeout=SECONDS_TO_ANSWER)[0] if asked else []:
        try:
            theirs = ray.get(task)
        except ray.exceptions.RayError:
            continue
        if theirs != own:
            raise InputError(
                f"address: node {asked[task]['NodeManagerHostname']} has {theirs}, and this host has {own}. "
                "Install the same on all nodes, or use gridcoord submit, which brings its code along."
            )


def _describer() -> Callable[[], str]:
    """Ray sends a nested function whole, so it also runs on a node that lacks this module."""

    def describe() -> str:
        import hashlib
        from importlib import metadata, util
        from pathlib import Path

        code = hashlib.sha256()
        try:
            for package in PACKAGES:
                folder = Path(util.find_spec(package).origin).parent  # type: ignore[union-attr, arg-type]
                for path in sorted(folder.rglob("*.py")):
                    code.update(path.read_bytes().replace(b"\r\n", b"\n"))
            return f"gridcoord {metadata.version('gridcoord')} (code {code.hexdigest()[:8]})"
        except (AttributeError, TypeError, metadata.PackageNotFoundError):
            return "no gridcoord"

    return describe
