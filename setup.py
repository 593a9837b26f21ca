"""Maps the three source folders into the namespace package `fastgame_beam`."""

from setuptools import find_packages, setup

FOLDERS = ("core", "transforms", "pipelines")

setup(
    packages=[
        f"fastgame_beam.{package}"
        for package in find_packages(include=[f"{folder}*" for folder in FOLDERS])
    ],
    package_dir={f"fastgame_beam.{folder}": folder for folder in FOLDERS},
    package_data={"": ["py.typed", "*.json", "*.css", "*.js"]},
)
