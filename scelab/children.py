"""Work that cannot be interrupted runs in a forked child, which can be killed. Without fork it runs here."""

import os
import signal
import warnings
from collections.abc import Callable, Iterator
from multiprocessing import Pipe
from typing import TypeVar

from scelab.machine import checkpoint

Value = TypeVar("Value")


def in_child(produce: Callable[[], Iterator[Value]]) -> Iterator[Value]:
    """What `produce` yields. The child ends with this generator, at a deadline or on Ctrl-C."""
    if not hasattr(os, "fork"):
        yield from produce()
        return
    receiver, sender = Pipe(duplex=False)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if not child:
        try:
            receiver.close()
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            for value in produce():
                sender.send((value,))
            sender.send(())
        except BaseException as error:
            sender.send(error)
        finally:
            os._exit(0)
    try:
        sender.close()
        while True:
            while not receiver.poll(0.05):
                checkpoint()
            message = receiver.recv()
            if isinstance(message, BaseException):
                raise message
            if not message:
                return
            yield message[0]
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        receiver.close()


def stoppably(compute: Callable[[], Value]) -> Value:
    (value,) = in_child(lambda: iter([compute()]))
    return value
