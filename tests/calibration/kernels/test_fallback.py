"""A first run must survive a Numba whose private names have changed."""

import ast
import os

import tircal_stream as tc
from tests import granules

PACKAGE = granules.ROOT / "tircal_stream"
# Each is in Numba's manual.
DOCUMENTED = {
    "numba": {"carray", "cfunc", "config", "from_dtype", "njit", "types"},
    "numba.extending": {"intrinsic", "register_jitable"},
    "numba.types": {"CPointer", "float32", "float64", "int32", "int64", "void", "voidptr"},
    "types": {"void", "voidptr"},
    "compiled": {"address", "inspect_llvm", "native_name"},
    "context": set(),
    "_context": set(),
}


def private_names(path):
    """What a module takes from Numba beyond that list, and its options that look private."""
    tree, found = ast.parse(path.read_text(encoding="utf-8")), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names if each.name.startswith("numba.")}
        elif isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "numba":
            found |= {each.name for each in node.names} - DOCUMENTED.get(node.module, set())
        elif "_jit" not in path.parts:
            continue
        elif isinstance(node, ast.keyword) and (node.arg or "").startswith("_"):
            found.add(node.arg)
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            if owner in DOCUMENTED:
                found |= {node.attr} - DOCUMENTED[owner]
            elif owner != "self" and path.stem != "compiler":
                is_private = node.attr.startswith("_") and not node.attr.endswith("__")
                found |= {node.attr} if is_private else set()
    return found


def test_only_the_fast_path_uses_private_names_of_numba():
    mentions = [path for path in PACKAGE.rglob("*.py") if b"numba" in path.read_bytes()]
    found = {path.name: names for path in mentions if (names := private_names(path))}
    assert list(found) == ["fast_path.py"]
    assert {"np_cfarray", "_nrt", "make_tuple"} <= found["fast_path.py"]


# As `sitecustomize`, this reaches every process. Numba itself keeps the name.
WITHOUT_A_NAME = """
import builtins
usual = builtins.__import__

def importing(name, globals=None, locals=None, fromlist=(), level=0):
    if "np_cfarray" in (fromlist or ()) and globals["__name__"].startswith("tircal_stream"):
        raise ImportError("np_cfarray has gone")
    return usual(name, globals, locals, fromlist, level)

builtins.__import__ = importing
"""
FIRST_RUN = """
import logging, sys
import tircal_stream as tc
logging.basicConfig(stream=sys.stdout, format="%(message)s")
tc.calibrate(*sys.argv[1:3], instrument=sys.argv[3])
assert "tircal_stream.calibration._jit.fast_path" not in sys.modules
"""


def test_a_first_run_without_the_fast_path_warns_once_and_gives_the_same_product(tmp_path):
    raw, instrument = tmp_path / "raw", granules.toy_file(tmp_path)
    granules.write(raw, granules.arrays(columns=130))
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_A_NAME)
    settings = {"TIRCAL_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}

    def warnings_of_a_run(out):
        printed = granules.python(FIRST_RUN, raw, out, instrument, env=os.environ | settings)
        return [line for line in printed.splitlines() if "compiled in this process" in line]

    (warning,) = warnings_of_a_run(tmp_path / "first")
    assert "np_cfarray has gone" in warning
    assert warnings_of_a_run(tmp_path / "second") == [], "the fallback's kernels are cached"
    tc.calibrate(raw, tmp_path / "usual", instrument=instrument)
    for out in ("first", "second"):
        granules.assert_same(granules.read(tmp_path / out), granules.read(tmp_path / "usual"))


def test_kernels_import_only_the_front_of_the_compiler():
    for path in (PACKAGE / "calibration" / "kernels").rglob("*.py"):
        assert b"_jit." not in path.read_bytes(), path
