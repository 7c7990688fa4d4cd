"""DICOM C-STORE, and what an archive's answers mean (DICOM PS3.4 B.2.3, and PS3.7 annex C)."""

import logging
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from pydicom import Dataset, uid
from pynetdicom import AE, evt
from pynetdicom.association import Association
from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS, code_to_category

from cspf.errors import CspfError, printable
from cspf.service.destination import Destination

# Each is under a minute, so that a silent archive is still tried once a minute.
_CONNECT_SECONDS = 15
_ANSWER_SECONDS = 50
_SYNTAXES = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]
_ALREADY_STORED = 0x0111
_PASSING_FAILURES = {0x0110, 0x0213, *range(0xA700, 0xA800)}
_REJECTED_FOR_GOOD = 1


class StoreError(CspfError):
    """The archive did not take an image.

    Attributes:
        lasting: whether someone has to mend the cause.
        general: whether any other image would fare the same.
    """

    def __init__(self, message: str, lasting: bool = False, general: bool = False) -> None:
        super().__init__(message)
        self.lasting, self.general = lasting, general


@dataclass(frozen=True)
class Status:
    """An archive's answer to one image, with the comment that it may add."""

    code: int
    comment: str = ""

    @property
    def stored(self) -> bool:
        """Whether the archive has the image, perhaps with a warning."""
        return self.code == _ALREADY_STORED or code_to_category(self.code) in ("Success", "Warning")

    @property
    def may_pass(self) -> bool:
        """Whether a failure is for want of space or the like, and not the image's."""
        return self.code in _PASSING_FAILURES

    def __str__(self) -> str:
        meaning = STORAGE_SERVICE_CLASS_STATUS.get(self.code, ("", ""))[1]
        return ", ".join(filter(None, (f"status {self.code:04X}", meaning, self.comment)))


@contextmanager
def associate(
    destination: Destination, classes: Iterable[str]
) -> Iterator[Callable[[Dataset], Status]]:
    """Connect, and give a function that stores one image of these SOP classes."""
    association = _request(destination, classes)

    def store(image: Dataset) -> Status:
        try:
            answer = association.send_c_store(image)
        except ValueError:
            raise _unwanted([image.SOPClassUID]) from None
        except RuntimeError:  # The archive has ended the association.
            answer = Dataset()
        if "Status" not in answer:
            raise StoreError("it broke off, or gave no answer in time")
        return Status(int(answer.Status), printable(answer.get("ErrorComment", "")))

    try:
        yield store
    except BaseException:
        association.abort()
        raise
    association.release()


def _request(destination: Destination, classes: Iterable[str]) -> Association:
    entity = AE(destination.calling_title)
    entity.connection_timeout = entity.acse_timeout = _CONNECT_SECONDS
    entity.dimse_timeout = entity.network_timeout = _ANSWER_SECONDS
    for name in (classes := sorted(classes)):
        entity.add_requested_context(name, _SYNTAXES)
    tls = (destination.tls.context(), destination.host) if destination.tls else None
    with _socket_errors() as causes:
        try:
            association = entity.associate(
                destination.host,
                destination.port,
                ae_title=destination.title,
                tls_args=tls,
                evt_handlers=[(evt.EVT_CONN_OPEN, _send_without_delay)],
            )
        except OSError as error:
            raise StoreError(f"it can't be found ({error.strerror})", general=True) from None
    if association.is_established:
        return association
    answer: Any = association.acceptor.primitive
    if association.is_rejected:
        titles = f"Check that it is {destination.title}, and knows {destination.calling_title}"
        lasting = answer.result == _REJECTED_FOR_GOOD
        advice = f". {titles}" if lasting else ""
        raise StoreError(f"it rejected the call ({answer.reason_str}){advice}", lasting, True)
    if association.rejected_contexts:
        raise _unwanted(classes)
    if not causes:
        raise StoreError("it hung up, or gave no answer. Check the port, and TLS", general=True)
    distrusted = "CERTIFICATE_VERIFY_FAILED" in causes[0]
    raise StoreError(f"it can't be reached ({causes[0]})", distrusted, general=True)


def _unwanted(classes: Iterable[str]) -> StoreError:
    names = " or ".join(uid.UID(name).name for name in classes)
    return StoreError(f"it does not accept {names}", lasting=True)


def _send_without_delay(event: Any) -> None:
    """Otherwise the end of each image waits some 40 ms for an acknowledgement."""
    with suppress(OSError):
        event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


@contextmanager
def _socket_errors() -> Iterator[list[str]]:
    """pynetdicom tells only its log why it could not connect."""
    causes: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if cause := record.getMessage().partition("TCP Initialisation Error: ")[2]:
                causes.append(printable(cause, 200))

    log, collector = logging.getLogger("pynetdicom"), Collector(logging.ERROR)
    log.addHandler(collector)
    try:
        yield causes
    finally:
        log.removeHandler(collector)
