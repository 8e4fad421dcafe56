"""Run a function of a script under the last release, which is unpacked from git.

The release runs in this environment, so a comparison does not depend on the learners' versions.
"""

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "8ea29a2"
ROOT = Path(__file__).resolve().parents[1]

# The release is imported first, so it stays in use whatever the script adds to the path.
_PROGRAM = """
import pathlib, pickle, runpy, sys
sys.path.insert(0, ".")
import guardstats
assert pathlib.Path(guardstats.__file__).resolve().is_relative_to(pathlib.Path.cwd())
script, function, arguments = pickle.load(sys.stdin.buffer)
result = runpy.run_path(script)[function](*arguments)
pathlib.Path("result.pickle").write_bytes(pickle.dumps(result))
"""


def under_release(script, function, *arguments):
    """Give what the named function of a script returns when `guardstats` is the release."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "guardstats"], cwd=ROOT)
    call = pickle.dumps((str(Path(script).resolve()), function, arguments))
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        subprocess.run([sys.executable, "-c", _PROGRAM], input=call, cwd=folder, check=True)
        return pickle.loads((Path(folder) / "result.pickle").read_bytes())
