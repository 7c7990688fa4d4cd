"""DICOM archives on 127.0.0.1: dcmtk's storescp, and one that answers as a test tells it to."""

import os
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from functools import cache

import pydicom
from pynetdicom import AE, StoragePresentationContexts, evt

HOST = "127.0.0.1"


@cache
def find_storescp():
    """dcmtk's, or None. pynetdicom installs a program of the same name."""
    for folder in os.get_exec_path():
        if program := shutil.which("storescp", path=folder):
            with open(program, "rb") as file:  # noqa: PTH123
                if b"pynetdicom" not in file.read(4096):
                    return program
    return None


class Storescp:
    """Down until `start`. Each image that comes gets a file of its own, even a repeated one.

    storescp can't be told to listen on one address alone, so it is run as by inetd.
    """

    def __init__(self, folder, *options):
        folder.mkdir()
        self._folder = folder
        self._command = [find_storescp(), "--inetd", "+uf", "-od", folder, *options]
        self._socket = socket.socket()
        self._socket.bind((HOST, 0))
        self.port = self._socket.getsockname()[1]
        self.address = f"PACS@{HOST}:{self.port}"

    def start(self):
        self._socket.listen()
        threading.Thread(target=self._serve, daemon=True).start()
        return self

    def close(self):
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def images(self):
        return [pydicom.dcmread(path) for path in sorted(self._folder.iterdir())]

    def _serve(self):
        with suppress(OSError):
            while True:
                with self._socket.accept()[0] as client:
                    subprocess.run(self._command, stdin=client, stdout=client, timeout=60)


@contextmanager
def scripted(*answers, contexts=StoragePresentationContexts, tls=None):
    """Gives the address, and a list that gains the UID of each image that is offered.

    Each answer is a status, or "abort". After the last one, everything is stored.
    """
    offered, script = [], iter(answers)

    def store(event):
        offered.append(event.request.AffectedSOPInstanceUID)
        if (answer := next(script, 0)) == "abort":
            event.assoc.abort()
            return 0
        return answer

    entity = AE("PACS")
    entity.require_called_aet, entity.supported_contexts = True, contexts
    handlers = [(evt.EVT_C_STORE, store)]
    server = entity.start_server((HOST, 0), block=False, evt_handlers=handlers, ssl_context=tls)
    try:
        yield f"PACS@{HOST}:{server.server_address[1]}", offered
    finally:
        entity.shutdown()
