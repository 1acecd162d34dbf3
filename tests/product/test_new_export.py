"""A new export is one module and one line. A test adds them to a copy of the package."""

import inspect
import shutil
import subprocess

import numpy as np

import tircal_stream as tc
from tests import granules
from tircal_stream.product.exports import EXPORTS

MODULE = """
import numpy as np

from tircal_stream.io.ownership import EXPORT_MARK


def write(product, path):
    with path.open("w") as file:
        file.write(f"# {EXPORT_MARK}\\n")
        for _, kelvin in product.band_chunks("brightness_temperature", 0):
            np.savetxt(file, kelvin)
"""
LINE = '    "text": Export("text", "The first band in K", (".txt",)),\n'


def test_the_command_and_its_help_know_a_new_export(tmp_path):
    shutil.copytree(granules.ROOT / "tircal_stream", tmp_path / "tircal_stream")
    folder = tmp_path / "tircal_stream" / "product" / "exports"
    (folder / "text.py").write_text(MODULE)
    listed = (folder / "__init__.py").read_text(encoding="utf-8")
    (folder / "__init__.py").write_text(listed.replace("EXPORTS = {\n", "EXPORTS = {\n" + LINE))
    granules.write(tmp_path / "raw", granules.arrays())
    tc.calibrate(tmp_path / "raw", tmp_path / "product", instrument=granules.toy())

    def export(*arguments):
        command = granules.command("export", *arguments)
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert "The first band in K. .txt" in export("--help").stdout
    assert export("product", "out.txt").returncode == 0
    kelvin = granules.read(tmp_path / "product")["brightness_temperature"][0]
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "out.txt"), kelvin)
    assert "Use --overwrite" in export("product", "out.txt").stderr
    assert export("product", "out.txt", "--format", "text", "--overwrite").returncode == 0


def test_the_function_has_a_keyword_for_each_flag():
    keywords = set(inspect.signature(tc.export).parameters)
    common = {"product", "out", "format", "overwrite", "storage_options"}
    assert keywords - common == {flag for each in EXPORTS.values() for flag in each.flags}
