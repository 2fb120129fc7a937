"""Live progress on standard error: in place on a terminal, and otherwise a line every
few seconds.
"""

import sys
import threading
import time
from typing import TYPE_CHECKING, Any

import click

from scelab.report.words import method_words, outwards

if TYPE_CHECKING:
    from scelab.model.progress import Progress

SECONDS_BETWEEN_LINES = 4.0


class Ticker:
    """Has a thread of its own, so that reading, compiling and saving are never silent either."""

    def __init__(self, quiet: bool, stage: str = "reading the input") -> None:
        self.stage = stage
        self._bounds = ""
        self._quiet = quiet
        self._started = time.monotonic()
        self._done = threading.Event()
        self._status: Any = None
        self.quantity = "E"
        """What `lower_bound` and `upper_bound` bound."""
        self.leads_with_w_inf = False

    def __enter__(self) -> "Ticker":
        if not self._quiet:
            if sys.stderr.isatty():
                from rich.console import Console

                self._status = Console(stderr=True).status("")
                self._status.start()
            threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._status:
            self._status.stop()

    def _tick(self) -> None:
        while not self._done.wait(0.1 if self._status else SECONDS_BETWEEN_LINES):
            self._show()

    def _show(self) -> None:
        line = f"{time.monotonic() - self._started:6.1f} s  {self._bounds}{self.stage}"
        self._status.update(line) if self._status else click.echo(line, err=True)

    def say(self, text: str) -> None:
        if self._status:
            self._status.console.print(text, markup=False, highlight=False, emoji=False)
        else:
            click.echo(text, err=True)

    def __call__(self, progress: "Progress") -> None:
        """The density's own bracket leads, once there is one."""
        from scelab.model.progress import w_inf_gap

        name = self.quantity
        bounds = (progress.lower_bound, progress.upper_bound)
        gap = None
        if self.leads_with_w_inf and progress.w_inf_upper is not None:
            name = "W_inf"
            bounds = (progress.w_inf_lower, progress.w_inf_upper)
            gap = w_inf_gap(*bounds)
        elif progress.continuum_upper is not None:
            name = "V_ee of the density"
            bounds = (progress.continuum_lower, progress.continuum_upper)
        lower, upper = (
            "?" if bound is None else outwards(bound, bool(side), 8)
            for side, bound in enumerate(bounds)
        )
        first = not self._bounds
        self.stage = method_words(progress.method)
        if bounds[0] is not None or progress.continuum_upper is not None:
            self._bounds = f"{lower} <= {name} <= {upper}  " + (
                "" if gap is None else f"gap {gap:.2%}  "
            )
            if first and not self._quiet:
                self._show()
