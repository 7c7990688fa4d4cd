"""The writers. Each takes the same images, and puts its files into a folder."""

from importlib import import_module
from pathlib import Path

from cspf.formats.outputs import OUTPUTS
from cspf.formats.write.anonymous import anonymize
from cspf.formats.write.cautions import check_formats
from cspf.formats.write.fields import with_warnings
from cspf.mri.result import Images

__all__ = ["anonymize", "check_formats", "with_warnings", "write_images"]

# Modules by name, so that a run imports only the libraries of the formats that it writes.
WRITERS = {name: output.module for name, output in OUTPUTS.items() if output.module}


def write_images(name: str, images: Images, folder: Path) -> None:
    """Write the files of one format into a folder that exists."""
    import_module(f"{__name__}.{WRITERS[name]}").write(images, folder)
