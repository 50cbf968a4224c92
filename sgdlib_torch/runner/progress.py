"""Showing how a run is going."""

from collections.abc import Mapping
from typing import Any

from tqdm import tqdm


class Progress:
    """Nothing for ``verbose=0``, a bar for 1, and a line a record for 2."""

    def __init__(self, name: str, epochs: int, verbose: int) -> None:
        self.name, self.lines = name, verbose == 2
        self.bar = tqdm(desc=name, total=epochs, unit="epoch") if verbose == 1 else None

    def show(self, record: Mapping[str, Any]) -> None:
        if self.bar is None and not self.lines:
            return
        shown = ["gnorm"] if record["optgap"] != record["optgap"] else ["optgap", "gnorm"]
        text = f"cost {record['cost']:.10g}" + "".join(f", {k} {record[k]:.2e}" for k in shown)
        if self.bar is None:
            print(f"{self.name}: epoch {record['epoch']}, {text}", flush=True)
        else:
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(record["epoch"] - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
