"""The signals that ask a program to stop."""

import signal

# Windows has no SIGHUP, and only Windows has SIGBREAK.
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


def stop_signals() -> list[signal.Signals]:
    """Those that this system has, less any that the process was told to ignore, as by nohup."""
    present = (getattr(signal, name) for name in _NAMES if hasattr(signal, name))
    return [number for number in present if signal.getsignal(number) is not signal.SIG_IGN]
