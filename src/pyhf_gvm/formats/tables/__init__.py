"""Tables of measurements as physicists write them, translated into our own format.

No cell with a number in it is left out, unless the user said so or is told so.

1. ``delimiters`` splits text into cells, ``workbook`` reads them from Excel, and ``hepdata`` makes
   them from HEPData's YAML. Each cell of a ``sheet`` knows its place, for messages.
2. ``layout`` finds the header, and turns a transposed table upright.
3. ``columns`` decides what each column is, from its title (``headers``) and its cells. It asks
   ``further_columns`` whether an unknown one holds errors, and ``unit_cells`` for units that stand
   apart from their numbers.
4. ``rows`` reads each measurement, with its numbers (``quantities``) in one of the ``units``.
5. ``translation`` gives each further column of errors its correlation and ε.
"""
