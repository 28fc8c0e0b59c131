"""The HDF5 input of rabbit, the fitter of CMS's W mass, with the likelihood of its default options.

1. ``datasets`` opens the file, and checks each array before it is read.
2. ``meta`` takes the channels and the kind of systematics from a pickle, and runs none of it.
3. ``tensors`` cuts the systematics into those of each process in each channel.
4. ``rabbit_workspace`` writes the workspace.
"""

from __future__ import annotations

from typing import BinaryIO

from pyhf_gvm.formats.choices import Choice, Converted
from pyhf_gvm.formats.files import StrPath
from pyhf_gvm.formats.rabbit.datasets import opened
from pyhf_gvm.formats.rabbit.rabbit_workspace import workspace_of


def from_rabbit(source: StrPath | BinaryIO, choice: Choice) -> Converted:
    with opened(source) as file:
        return workspace_of(file, choice)
