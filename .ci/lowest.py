"""Print each dependency at its lowest version, as constraints for pip.

A pin given as an argument, such as torch==2.13.0, replaces that package's.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = project["dependencies"] + project["optional-dependencies"]["cluster"]
pins = {re.split(r"[\[>]", line)[0]: re.split(r">=|,", line)[1] for line in requirements}
pins |= dict(pin.split("==") for pin in sys.argv[1:])
print(*(f"{name}=={version}" for name, version in pins.items()), sep="\n")
