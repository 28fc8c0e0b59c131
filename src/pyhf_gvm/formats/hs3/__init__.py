"""HS3, the JSON that RooFit exports, as far as it is HistFactory.

1. ``analyses`` chooses the likelihood and its data. ``dialect`` tells whether the file is to
   be read as ROOT does, or by the standard.
2. ``channels`` reads each channel into a ``roofit.model``, with the ``variables`` of the file,
   their constraints and its functions. ``binned_data`` reads the counts.
3. ``stored_epsilon`` finds each parameter's ε, and can write it back.

Every step reads the document through ``nodes``, which know their place in it.
``misspellings`` warns of the keys that come near one of ours.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats.choices import Choice, Converted
from pyhf_gvm.formats.hs3 import stored_epsilon
from pyhf_gvm.formats.hs3.analyses import chosen_analysis
from pyhf_gvm.formats.hs3.binned_data import counts
from pyhf_gvm.formats.hs3.channels import ChannelReader
from pyhf_gvm.formats.hs3.dialect import Dialect
from pyhf_gvm.formats.hs3.misspellings import warn_of_misspelt_keys
from pyhf_gvm.formats.hs3.nodes import Node
from pyhf_gvm.formats.hs3.variables import Variables
from pyhf_gvm.formats.roofit.model import Channel
from pyhf_gvm.formats.roofit.translation import Translation


def from_hs3(document: dict[str, Any], choice: Choice) -> Converted:
    top = Node(document)
    with suppress(InputError):  # the readers below refuse a section, if they need it
        warn_of_misspelt_keys(top)
    analysis = chosen_analysis(top, choice)
    dialect = Dialect(top, [distribution for _, distribution, _ in analysis.channels])
    variables = Variables(top, analysis.node if dialect.is_standard else Node({}))
    reader = ChannelReader(variables, dialect)
    channels = []
    for name, distribution, data in analysis.channels:
        samples = reader.samples(name, distribution)
        channels.append(Channel(name, samples, counts(data, distribution, len(samples[0].nominal))))
    for name in analysis.constraints:
        with blaming(f"likelihood '{analysis.name}'"):
            variables.add_constraint(name)
    variables.apply_declarations()
    reader.warn()
    variables.warn(is_from_root=not dialect.is_standard)
    stored_epsilon.read(top, variables)
    translation = Translation(channels)
    workspace = translation.workspace(analysis.name, analysis.pois, choice)
    workspace.annotated = partial(stored_epsilon.written, document, variables, translation.places)
    return workspace
