"""Install the project with the lowest version of every dependency that pyproject.toml allows."""

import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TOOLS = ("test", "bench", "docs")  # extras that no user depends on

project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [each for name, each in project["optional-dependencies"].items() if name not in TOOLS]
requirements = [each for group in (project["dependencies"], *extras) for each in group]
others = [each for each in requirements if not each.startswith(project["name"])]
if unbounded := [each for each in others if ">=" not in each]:
    sys.exit(f"No lower bound for {', '.join(unbounded)}.")
pins = [each.replace(">=", "==") for each in others]
install = [sys.executable, "-m", "pip", "install", "-q"]
subprocess.run([*install, *pins], check=True)
# The tests' S3 server needs boto3. Left to itself, pip takes minutes to find the one that fits.
subprocess.run([*install, f"{ROOT}[test]", f"boto3=={version('botocore')}", *pins], check=True)
