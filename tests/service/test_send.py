import itertools
import os
import shutil
import socket
import ssl
import time
from types import SimpleNamespace

import numpy as np
import pytest
from pynetdicom import VerificationPresentationContexts

from cspf.service import courier, store
from cspf.service.destination import parse_destination
from tests.formats.write.others import dicom_series, run_program
from tests.formats.write.patient import DIRECTIONS, Plan
from tests.formats.write.raw import write_raw
from tests.program import QUICK, invoke, read_run, read_summary, read_table, save_scan
from tests.service.archives import HOST, scripted

ONCE = ("--send-wait", "0")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    write_raw(folder / "scan.h5", Plan(DIRECTIONS["axial"], offsets=(0.0, 6.0, 12.0)))
    invoke("recon", folder / "scan.h5", "-o", folder / "result", "--format", "npy,dicom")
    return folder


@pytest.fixture
def result(made, tmp_path):
    """Three DICOM images that nobody has been sent."""
    return shutil.copytree(made / "result", tmp_path / "result")


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(courier, "FIRST_PAUSE_SECONDS", 0.02)
    monkeypatch.setattr("cspf.batch.job.SETTLE_SECONDS", 0)


def uids(images):
    return sorted(image.SOPInstanceUID for image in images)


def in_order(result):
    return [image.SOPInstanceUID for image in dicom_series(result)]


def test_recon_sends_its_images_as_they_are_and_only_once(made, tmp_path, pacs):
    out = tmp_path / "out"
    words = ("recon", made / "scan.h5", "-o", out, "--format", "npy")
    assert invoke(*words, "--send", pacs.start().address).exit_code == 0
    assert sorted(pacs.images(), key=lambda image: image.InstanceNumber) == dicom_series(out)
    assert read_run(out)["settings"] == read_run(made / "result")["settings"]
    receipts = read_table(out / "receipts.csv")
    assert [row["instance_uid"] for row in receipts] == in_order(out)
    assert {(row["destination"], row["result"]) for row in receipts} == {(pacs.address, "stored")}

    assert "earlier" in invoke("send", out, pacs.address).stderr
    assert len(pacs.images()) == 3
    assert invoke("send", out, pacs.address, "--again").exit_code == 0
    assert uids(pacs.images()) == sorted(in_order(out) * 2)
    with scripted() as (another, offered):
        invoke("send", out, another)
    assert offered == in_order(out)


def test_a_batch_keeps_what_the_pacs_could_not_take_for_the_next_run(tmp_path, pacs):
    exports, out = tmp_path / "exports", tmp_path / "out"
    for name, seed in (("a", 0), ("b", 1), ("copy of b", 1)):
        save_scan(exports / f"{name}.npy", seed)

    def run():
        ran = invoke("batch", exports, "-o", out, *QUICK, "--send", pacs.address, *ONCE)
        return ran, [row["delivery"] for row in read_summary(out, exports).values()]

    ran, states = run()
    assert (ran.exit_code, states) == (1, ["waiting"] * 3)
    assert "refused" in ran.stderr and "Not sent (3)" in (out / "index.html").read_text()
    waiting = in_order(out / "a.npy_cspf") + in_order(out / "b.npy_cspf")
    pacs.start()
    for _ in range(2):
        ran, states = run()
        assert (ran.exit_code, states) == (0, ["sent", "sent", "duplicate"])
    assert invoke("send", out, pacs.address).exit_code == 0
    assert uids(pacs.images()) == sorted(waiting)


@pytest.mark.parametrize(
    ("answer", "offers", "status", "said"),
    [
        (0xB000, [0, 1, 2], 0, "warned: status B000"),
        (0x0111, [0, 1, 2], 0, "Sent 3 images"),
        (0xA700, [0, 1, 1, 2], 0, "Out of Resources"),
        ("abort", [0, 1, 1, 2], 0, "broke off"),
        (0xA900, [0, 1], 1, "status A900"),
        (0xC123, [0, 1], 1, "status C123"),
        (0x0124, [0, 1], 1, "status 0124"),
    ],
)
def test_the_answer_to_the_second_image_is_honoured(result, answer, offers, status, said):
    with scripted(0, answer) as (address, offered):
        ran = invoke("send", result, address)
        assert (ran.exit_code, offered) == (status, [in_order(result)[n] for n in offers])
        assert said in ran.stderr
        offered.clear()
        assert invoke("send", result, address).exit_code == 0
        assert offered == in_order(result)[1:] * status


def test_a_receipt_that_a_kill_cut_short_costs_one_repeat(result):
    with scripted() as (address, offered):
        invoke("send", result, address)
        os.truncate(result / "receipts.csv", (result / "receipts.csv").stat().st_size - 20)
        for _ in range(2):
            assert invoke("send", result, address).exit_code == 0
    assert offered == in_order(result) + in_order(result)[2:]


def test_an_archive_that_is_down_is_tried_at_least_once_a_minute(result, monkeypatch):
    clock, tries = SimpleNamespace(now=0.0), []

    def time_out(*_):
        tries.append(clock.now)
        clock.now += 2 * store._CONNECT_SECONDS
        raise store.StoreError("it gave no answer", general=True)

    monkeypatch.setattr(courier, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(courier, "associate", time_out)
    carrier = courier.Courier(parse_destination(f"PACS@{HOST}:104"))
    carrier.add([result])
    while clock.now < 3600:
        list(carrier.attempt())
        clock.now += 1
    assert carrier.waiting
    assert np.diff([*tries, clock.now]).max() <= 60


def test_a_silent_archive_is_given_up_on(result, monkeypatch):
    monkeypatch.setattr(store, "_CONNECT_SECONDS", 0.2)
    with socket.create_server((HOST, 0)) as silent:
        ran = invoke("send", result, f"PACS@{HOST}:{silent.getsockname()[1]}", *ONCE)
    assert ran.exit_code == 1 and "gave no answer" in ran.stderr


def test_a_refusal_that_lasts_is_explained_and_not_waited_out(result, monkeypatch):
    sleep, naps = time.sleep, itertools.count()
    pauses = SimpleNamespace(monotonic=time.monotonic, sleep=lambda x: (next(naps), sleep(x)))
    monkeypatch.setattr(courier, "time", pauses)
    with scripted() as (address, offered):
        ran = invoke("send", result, address.replace("PACS", "OTHER"))
    assert (ran.exit_code, offered) == (1, []) and "Check that it is OTHER" in ran.stderr
    with scripted(contexts=VerificationPresentationContexts) as (address, offered):
        ran = invoke("send", result, address)
    assert (ran.exit_code, offered) == (1, []) and "does not accept MR Image" in ran.stderr
    assert next(naps) == 0


def certificate(folder, name, host=HOST):
    """Self-signed, so that it vouches for itself."""
    files = folder / f"{name}.pem", folder / f"{name}.key"
    made = run_program(
        *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-subj", f"/CN={name}", "-addext", f"subjectAltName=IP:{host}"),
        *("-out", files[0], "-keyout", files[1]),
    )
    assert made.returncode == 0, made.stderr
    return files


@pytest.mark.parametrize("fault", [None, "stranger", "another host", "no certificate", "no TLS"])
def test_tls_needs_both_sides_to_be_who_they_say(result, tmp_path, fault):
    theirs = certificate(tmp_path, "pacs", "127.0.0.2" if fault == "another host" else HOST)
    ours = certificate(tmp_path, "cspf")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ours[0])
    context.load_cert_chain(*theirs)
    context.verify_mode = ssl.CERT_REQUIRED
    words = ["--tls-ca", ours[0] if fault == "stranger" else theirs[0]]
    words += ["--tls-cert", ours[0], "--tls-key", ours[1]] * (fault != "no certificate")
    with scripted(tls=context) as (address, offered):
        ran = invoke("send", result, address, *ONCE, *words * (fault != "no TLS"))
    assert (ran.exit_code, offered) == ((1, []) if fault else (0, in_order(result)))
    assert ("CERTIFICATE_VERIFY_FAILED" in ran.stderr) == (fault in ("stranger", "another host"))


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("cut", "image_00001.dcm is missing or damaged"),
        ("no DICOM", "--format dicom"),
        ("old", "left and right"),
        ("no result", "holds no cspf result"),
    ],
)
def test_a_result_that_is_unfit_is_not_sent(result, made, fault, said):
    record = result / "run.json"
    if fault == "cut":
        first = result / "dicom/image_00001.dcm"
        os.truncate(first, first.stat().st_size - 100)
    elif fault == "no DICOM":
        invoke("recon", made / "scan.h5", "-o", result, "--format", "npy", "--overwrite")
    elif fault == "old":
        record.write_text(record.read_text().replace(read_run(result)["cspf_version"], "0.1.0"))
    else:
        record.unlink()
    with scripted() as (address, offered):
        ran = invoke("send", result, address)
    assert (ran.exit_code, offered) == (1, []) and said in ran.stderr


@pytest.mark.parametrize(
    "words",
    [
        ["--send", f"{HOST}:104"],
        ["--send", f"PACS@{HOST}"],
        ["--send", f"PACS@{HOST}:65536"],
        ["--send", f"{'A' * 17}@{HOST}:104"],
        ["--send", f"PACS@{HOST}:104", "--calling-aet", "a\\b"],
        ["--send", f"PACS@{HOST}:104", "--tls-ca", "no such file"],
        ["--tls"],
    ],
)
def test_a_bad_destination_is_refused_before_any_work(made, tmp_path, words):
    ran = invoke("recon", made / "scan.h5", "-o", tmp_path / "out", *words)
    assert ran.exit_code and "Error:" in ran.stderr and not (tmp_path / "out").exists()


@pytest.mark.parametrize("text", ["MY PACS@pacs-1.example.org:104", "a@b@[::1]:11112"])
def test_an_address_is_read_as_it_is_written(text):
    assert str(parse_destination(text)) == text
