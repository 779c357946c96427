"""What a job is to do, as it travels with the job."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Order:
    """``case`` is the case file's path in the upload, and ``name`` the case's. The rest is as in ``Cluster.submit``."""

    job: str
    in_sweep: bool
    name: str
    case: str
    workers: int | Literal["auto"]
    time_limit: float | None
    export: bool
    resume: bool
    patience: float
    storage: str | None

    @property
    def file(self) -> str:
        return f"orders/{self.job}.json"

    def text(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def read(path: Path) -> "Order":
        return Order(**json.loads(path.read_text("utf-8")))
