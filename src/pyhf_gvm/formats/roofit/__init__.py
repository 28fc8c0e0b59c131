"""ROOT's files and RooFit's models, without ROOT.

``model`` is a HistFactory model as RooFit has it. The readers of HS3, of XML and of RooWorkspaces
fill it, and ``translation`` turns it into a workspace, with ``gammas`` for its per-bin parameters.

A RooWorkspace is read in these steps:

1. ``histograms`` opens the file with uproot, which gives the decompressed bytes.
2. ``objects`` finds the objects in those bytes, as they are asked for. ``layouts`` says how the
   members of each class lie, by the file's streamer info.
3. ``workspaces`` looks objects up by name. ``variables`` reads variables and their bins,
   ``functions`` writes formulas of them, and ``data`` counts the events in each bin.
4. ``analyses`` chooses the likelihood and its data, and ``histfactory`` reads its channels, with
   their constraints from ``parameters``. For a datacard, ``datacard/stored_shapes`` does instead.

Nothing that a file embeds is run or compiled.
"""
