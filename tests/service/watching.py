"""`cspf watch` as a process of its own."""

import os
import signal
import threading
from contextlib import contextmanager

from tests.program import PROGRAM, QUICK, background, read_summary, wait_for


class Watch:
    """Its results are beside the inbox. `settings` take the place of those for a quick solve."""

    def __init__(self, inbox, *words, settings=QUICK, out="results"):
        self.inbox, self.out, self._words = inbox, inbox.with_name(out), (*settings, *words)

    @contextmanager
    def running(self, **options):
        words = (self.inbox, "-o", self.out, "--threads", "1", *self._words)
        with background(*PROGRAM, "watch", *words, **options) as self.process:
            assert "Watching" in self.process.stderr.readline()
            yield self.process

    def row(self, name, **wanted):
        """Wait for the summary to say this of an input."""

        def found():
            assert self.process.poll() is None, self.process.stderr.read()
            row = read_summary(self.out, self.inbox).get(name, {})
            return all(text in row.get(key, "") for key, text in wanted.items()) and row

        return wait_for(found)

    def logged(self, text):
        """Read the log up to the next line with this text, and give the lines."""
        lines, giving_up = [], threading.Timer(120, os.killpg, (self.process.pid, signal.SIGKILL))
        giving_up.start()
        try:
            while not lines or text not in lines[-1]:
                lines.append(self.process.stderr.readline())
                assert lines[-1], "".join(lines)
        finally:
            giving_up.cancel()
        return lines
