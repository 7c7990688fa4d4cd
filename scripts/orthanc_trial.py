"""Send 50 simulated exams with poor identifiers through `cspf watch` into Orthanc.

    python -m scripts.orthanc_trial [--seed 0]

The watched folder is one that cspf 0.2.0 left half sent. The trial fails unless Orthanc ends up
with the right patients and studies, each image under its own, and nothing that came twice.

Orthanc 1.10 listens on every address that there is. So the trial runs in a network namespace of its
own, which has only 127.0.0.1. That needs Linux, `unshare`, and Debian's `orthanc`.
"""

import argparse
import fcntl
import http.client
import io
import json
import os
import random
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

import cspf
from cspf.service.destination import parse_destination
from cspf.service.store import associate
from tests.formats.write.others import dicom_values
from tests.program import PROGRAM, background, execute, wait_for
from tests.service.exams import uid, write_dicom, write_noise, write_scan
from tests.stored import ARRIVED, restore

HOST, HTTP_PORT, DICOM_PORT = "127.0.0.1", 8042, 4242
PACS = f"ORTHANC@{HOST}:{DICOM_PORT}"
SCANS_AN_EXAM = 2
REPEAT = "Already stored"
# The patient of each input that 0.2.0 stored a result of.
STORED_SCANS = ("sent", "half", "no_id_1", "no_id_2", "uid_0_1", "uid_0_2")


@dataclass
class Exam:
    """`header` is that of its raw files, and `scanner` that of the scanner's own image, if any."""

    patient: str
    header: dict[str, str]
    scanner: dict[str, str] = field(default_factory=dict)


def exams() -> Iterator[Exam]:
    """Ten kinds, with five of each."""
    for n in range(5):
        day = {"date": "2025-03-04"}
        yield Exam(f"a{n}", {"name": f"Sound^N{n}", "id": f"A{n}", "study": uid(100 + n)})
        # The same patient returns, and the study UID is malformed.
        yield Exam(f"a{n}", {"name": f"Sound^N{n}", "id": f"A{n}", "study": "0", **day})
        yield Exam(f"b{n}", {"name": f"Zero^N{n}", "id": f"B{n}", "study": "0", **day})
        yield Exam(f"c{n}", {"name": f"Unnumbered^N{n}", "accession": "1", **day})
        # As siemens_to_ismrmrd converts it, with a noise file of its own.
        keys = f"45387_{10 + n}_{20 + n}"
        yield Exam(f"d{n}", {"measurement": keys + "_{scan}", "noise": f"{keys}_99", **day})
        yield Exam(f"e{n}", {"name": "xxxxxxx", "id": "x" * 48, "frame": uid(200 + n), **day})
        yield Exam(f"f{n}", {"name": f"Repeated^N{n}", "id": "12345", "study": uid(300 + n)})
        yield Exam(f"g{n}", {"name": f"Template^N{n}", "id": f"G{n}", "study": uid(400), **day})
        yield Exam(f"h{n}", {"id": f"{'7' * 64}{n}", "study": uid(f"0{n}"), "frame": "0"})
        scanner = {"PatientName": f"Matched^N{n}", "PatientID": f"I{n}"}
        scanner |= {"StudyInstanceUID": uid(500 + n), "FrameOfReferenceUID": uid(600 + n)}
        yield Exam(f"i{n}", {"frame": uid(600 + n)}, scanner)


def orthanc_program() -> str | None:
    return shutil.which("Orthanc", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


def ask(path: str) -> Any:
    with closing(http.client.HTTPConnection(HOST, HTTP_PORT, timeout=60)) as connection:
        connection.request("GET", path)
        content = connection.getresponse().read()
    return pydicom.dcmread(io.BytesIO(content)) if path.endswith("/file") else json.loads(content)


@contextmanager
def orthanc(folder: Path) -> Iterator[Path]:
    """Gives its log, which has a line for each image that it is sent."""
    config = {"HttpPort": HTTP_PORT, "DicomPort": DICOM_PORT, "DicomAet": "ORTHANC"}
    config |= dict.fromkeys(("StorageDirectory", "IndexDirectory"), str(folder / "orthanc"))
    (folder / "orthanc.json").write_text(json.dumps(config))

    def is_up() -> bool:
        with suppress(OSError):
            return bool(ask("/system"))
        return False

    command = (orthanc_program(), "--verbose", folder / "orthanc.json")
    with (folder / "orthanc.log").open("w") as log, background(*command, stderr=log):
        wait_for(is_up)
        yield folder / "orthanc.log"


def store(paths: list[Path]) -> None:
    with associate(parse_destination(PACS), {pydicom.uid.MRImageStorage}) as send:
        assert all(send(pydicom.dcmread(path)).stored for path in paths)


def trial(folder: Path, rng: random.Random) -> list[str]:
    """Run it, print its figures, and give what went wrong."""
    site = restore(folder / "site", PACS)
    inbox, results, staged = site / "exports", site / "watched", folder / "staged"
    (like := folder / "scanner").mkdir()
    # Each slice's pixels, as a reconstruction of its scan alone gives them, tell whose it is.
    pictures: list[tuple[Any, str, str]] = []

    def know(path: Path, patient: str, exam: str) -> None:
        image = cspf.reconstruct(path).image
        pictures.extend((one, patient, exam) for one in image.reshape(-1, *image.shape[-2:]))

    for name in STORED_SCANS:
        know(inbox / f"{name}.h5", name, name)
    stored_images, scanners = len(list(results.glob("*/dicom/*.dcm"))), {}
    for number, exam in enumerate(exams()):
        for scan in range(SCANS_AN_EXAM):
            header = {key: value.format(scan=scan + 1) for key, value in exam.header.items()}
            path = write_scan(staged / f"{number}-{scan}.h5", 10 + 2 * number + scan, **header)
            know(path, exam.patient, str(number))
        if "noise" in exam.header:
            write_noise(staged / f"{number}-noise.h5", exam.header["noise"])
        if exam.scanner:
            path = write_dicom(like / f"{number}.dcm", **exam.scanner)
            scanners[pydicom.dcmread(path).SOPInstanceUID] = exam.patient, str(number)
    scans = len(list(staged.glob("*[0-9].h5")))
    (inbox / "cut.h5").unlink()

    def finished() -> bool:
        facts = json.loads(execute("status", results, "--json").stdout)
        done = facts["done"] == scans + len(STORED_SCANS)
        return done and facts["health"] == "ok" and not (facts["waiting"] or facts["unsent"])

    with orthanc(folder) as log:
        store([*(site / name for name in ARRIVED), *like.iterdir()])
        started = time.monotonic()
        words = ("-o", results, "--config", site / "config.toml", "--like", like, "--send", PACS)
        command = (*PROGRAM, "watch", inbox, *words, "--settle", "1", "--pair-wait", "5")
        with (folder / "watch.log").open("w") as file, background(*command, stderr=file):
            wait_for(lambda: "Watching" in (folder / "watch.log").read_text())
            for path in rng.sample(files := sorted(staged.iterdir()), len(files)):
                path.rename(inbox / path.name)
                time.sleep(0.02)
            wait_for(finished, 600)
        seconds = time.monotonic() - started
        repeats = log.read_text(errors="replace").count(REPEAT)
        store([site / ARRIVED[0]])  # on purpose, to see that a repeat would have shown
        wait_for(lambda: log.read_text(errors="replace").count(REPEAT) > repeats, 20)

        filed: dict[str, dict[str, set[str]]] = {kind: defaultdict(set) for kind in ("p", "s")}
        names, copies = defaultdict(set), Counter[int]()
        for instance in ask("/instances"):
            image = ask(f"/instances/{instance}/file")
            if image.SOPInstanceUID in scanners:
                patient, exam_name = scanners[image.SOPInstanceUID]
            else:
                errors = [np.abs(dicom_values(image) - one[0]).max() for one in pictures]
                copies[nearest := int(np.argmin(errors))] += 1
                _, patient, exam_name = pictures[nearest]
            holder = ask(f"/instances/{instance}/patient")
            filed["p"][holder["ID"]].add(patient)
            filed["s"][image.StudyInstanceUID].add(exam_name)
            names[holder["ID"]] |= {str(image.PatientName), holder["MainDicomTags"]["PatientName"]}
        counts = ask("/statistics")
        ids = [ask(f"/patients/{one}")["MainDicomTags"]["PatientID"] for one in ask("/patients")]

    patients, studies = (len({one[column] for one in pictures}) for column in (1, 2))
    images = scans + stored_images + len(scanners)
    print(
        f"Orthanc has {counts['CountPatients']} patients of {patients}, {counts['CountStudies']} "
        f"studies of {studies} and {counts['CountInstances']} images of {images}, after "
        f"{seconds:.0f} s. {repeats} came a second time."
    )
    checks = {
        "the number of patients is wrong": counts["CountPatients"] == patients,
        "the number of studies is wrong": counts["CountStudies"] == len(filed["s"]) == studies,
        "an image is missing or doubled": counts["CountInstances"] == images
        and len(copies) == len(pictures),
        "a patient has another's image": all(len(one) == 1 for one in filed["p"].values()),
        "a study has another exam's image": all(len(one) == 1 for one in filed["s"].values()),
        "an image is under another name": all(len(one) == 1 for one in names.values()),
        "a patient has no ID": all(ids),
        "an image was sent twice": repeats == 0,
    }
    return [fault for fault, passed in checks.items() if not passed]


def raise_loopback() -> None:
    """A new network namespace starts with its loopback interface down."""
    set_flags, up = 0x8914, 0x1  # SIOCSIFFLAGS and IFF_UP of netdevice(7)
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, set_flags, struct.pack("16sH22x", b"lo", up))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seed", type=int, default=0, help="of the order in which files arrive")
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if not (orthanc_program() and shutil.which("unshare")):
        sys.exit("This needs Orthanc and unshare.")
    if not given.isolated:
        again = (sys.executable, "-m", "scripts.orthanc_trial", "--isolated", *sys.argv[1:])
        return subprocess.call(["unshare", "--user", "--map-root-user", "--net", *again])
    raise_loopback()
    with tempfile.TemporaryDirectory() as folder:
        faults = trial(Path(folder), random.Random(given.seed))
    print(f"Failed: {'; '.join(faults)}." if faults else "Passed.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
