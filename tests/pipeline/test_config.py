import pytest

from cspf.errors import CspfError
from cspf.pipeline.config import load_settings
from cspf.pipeline.settings import Settings
from tests.program import ROOT


def test_the_presets_are_the_defaults_and_the_paper():
    assert load_settings(ROOT / "configs/default.toml", {}) == Settings()
    paper = load_settings(ROOT / "configs/paper.toml", {})
    assert (paper.model, paper.solver, paper.pf) == ("homodyne", "rpdhg-paper", 5 / 8)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_config_is_read_as_editors_save_it(tmp_path, encoding, newline):
    path = tmp_path / "réglages du soir.toml"
    path.write_bytes(newline.join(["# é", 'pf = "5/8"', 'dataset = "tête"']).encode(encoding))
    assert load_settings(path, {}) == Settings(pf=0.625, dataset="tête")


def test_a_comment_may_be_in_a_legacy_code_page(tmp_path):
    (tmp_path / "c.toml").write_bytes("seed = 2  # réglage".encode("cp1252"))
    assert load_settings(tmp_path / "c.toml", {}) == Settings(seed=2)


def test_a_flag_beats_the_config_even_with_the_default_value(tmp_path):
    path = tmp_path / "c.toml"
    path.write_text("pf = 0.75\nseed = 4\ncomplex = true\nburden = 0.2")
    given = {"pf": 1, "seed": 0, "complex": False, "burden": None}
    assert load_settings(path, given) == Settings(burden=0.2)


@pytest.mark.parametrize(("setting", "name"), [("mask", "m.npy"), ("sequence", "gre.seq")])
def test_a_file_is_found_beside_its_config(tmp_path, setting, name):
    (tmp_path / name).touch()
    (tmp_path / "c.toml").write_text(f'{setting} = "{name}"')
    assert load_settings(tmp_path / "c.toml", {}).files == {setting: str(tmp_path / name)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"burdon = 0.2", "burdon: .*Did you mean burden"),
        (b"pf = 0.4", "pf: 0.4 is out of range"),
        (b"seed = 1\npf = 5/8", 'line 2.*pf = "5/8"'),
        (b"[recon]\npf = 1", r"Remove the line \[recon\]"),
        (b"dataset = 't\xeate'", "Save it as UTF-8"),
        (None, "can't be read"),
    ],
)
def test_a_bad_config_is_named_with_the_cause(tmp_path, content, message):
    if content:
        (tmp_path / "c.toml").write_bytes(content)
    with pytest.raises(CspfError, match=f"c.toml.*{message}"):
        load_settings(tmp_path / "c.toml", {})
