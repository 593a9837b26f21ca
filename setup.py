"""Maps the three source folders into the namespace package `fastgame_beam`."""

import re
from pathlib import Path

from setuptools import find_packages, setup

FOLDERS = ("core", "transforms", "pipelines")


def description() -> str:
    """The README for a package index, which cannot follow a link into the source tree.

    Each such link becomes the name of its file, which the source distribution holds.
    """
    readme = Path(__file__).with_name("README.md").read_text("utf-8")
    without_images = re.sub(r"!\[[^]]*\]\([^)]*\)\n+", "", readme)
    return re.sub(r"\[([^]]+)\]\((?!https://)([^)#]+)[^)]*\)", r"\1 (`\2`)", without_images)


setup(
    packages=[
        f"fastgame_beam.{package}"
        for package in find_packages(include=[f"{folder}*" for folder in FOLDERS])
    ],
    package_dir={f"fastgame_beam.{folder}": folder for folder in FOLDERS},
    package_data={"": ["py.typed", "*.json", "*.css", "*.js"]},
    long_description=description(),
    long_description_content_type="text/markdown",
)
