"""Sizes past which input is refused at once. All lie above any published likelihood."""

from pyhf_gvm.errors import InputError

FILE_BYTES = 256 * 2**20  # before and after decompression
JSON_BYTES = 2 * 2**30  # likewise. The W mass takes half of it, indented
JSON_VALUES = 150_000_000
YAML_BYTES = 8 * 2**20  # the parser takes seconds for each megabyte
WORKBOOK_BYTES = 16 * 2**20  # of an Excel file, unpacked; it is parsed slowly too
XML_BYTES = 32 * 2**20  # of each file
CHANNEL_FILES = 2_000
DATACARD_BYTES = 64 * 2**20
DATACARD_LINES = 200_000
BINS = 1_000_000  # of one axis
HISTOGRAM_BYTES = 32 * 2**20  # of one, unpacked
HISTOGRAM_BINS = 300_000_000  # of all that a model reads: 8 bytes each, and twice in memory
ROOWORKSPACE_BYTES = 2**30  # unpacked, which is also the most that ROOT writes
STREAMER_INFO_BYTES = 4 * 2**20  # unpacked; a file with all of RooFit's classes has a fortieth
STORED_OBJECTS = 1_000_000  # in one list of a RooWorkspace, such as that of all its functions
STORED_ENTRIES = 20_000_000  # of all the lists that are read
WORKBOOK_CELLS = 500_000
NESTING = 40
FORMULA_LENGTH = 100_000  # with the formulas that it names written out
FORMULA_NESTING = 100
YAML_VALUES = 2_000_000  # with every alias expanded
PARAMETERS = 20_000
MEASUREMENTS = 2_000  # of a combination, whose covariance is dense
SHIFTS = 5_000  # of its sources with ε, each of which can be a parameter
SLOPES = 400_000_000  # bins × named parameters, which the Jacobian holds
# pyhf keeps several dense arrays of modifiers × samples × bins.
DENSE_CELLS = 200_000_000


def too_deep() -> InputError:
    return InputError(f"nested more than {NESTING} levels deep. Is it the right file?")


def too_long_a_formula() -> InputError:
    return InputError(f"a formula has over {FORMULA_LENGTH:,} characters. Simplify it.")


def too_many_measurements(count: str = "too many") -> InputError:
    return InputError(
        f"has {count} measurements; the limit is {MEASUREMENTS:,}. Average them in parts."
    )


def check_file(size: int, most: int) -> None:
    if size > most:
        raise InputError(f"larger than the limit of {most >> 20:,} MiB. Is it the right file?")


def check_json(values: int) -> None:
    if values > JSON_VALUES:
        raise InputError(
            f"has {values:,} values in all; the limit is {JSON_VALUES:,}. Rebin the model, or "
            "prune its systematics."
        )


def check_histogram(name: str, size: int) -> None:
    if size > HISTOGRAM_BYTES:
        raise InputError(
            f"the histogram '{name}' is past the limit of {HISTOGRAM_BYTES >> 20} MiB. Rebin it."
        )


def check_all_histograms(bins: int) -> None:
    if bins > HISTOGRAM_BINS:
        raise InputError(
            f"the model's histograms have {bins:,} bins in all; the limit is {HISTOGRAM_BINS:,}. "
            "Rebin them, or prune the systematics."
        )


def check_rooworkspaces(size: int) -> None:
    if size > ROOWORKSPACE_BYTES:
        raise InputError(
            f"its RooWorkspaces are past the limit of {ROOWORKSPACE_BYTES >> 20:,} MiB, unpacked. "
            "Prune the model, or name one workspace with --measurement."
        )


def check_streamer_info(size: int) -> None:
    if size > STREAMER_INFO_BYTES:
        raise InputError(
            f"its streamer info is past the limit of {STREAMER_INFO_BYTES >> 20} MiB, so it is "
            "damaged. Copy it again."
        )


def check_stored_entries(in_one_list: int, in_all: int) -> None:
    if in_one_list > STORED_OBJECTS or in_all > STORED_ENTRIES:
        raise InputError(
            f"is past the limit of {STORED_OBJECTS:,} objects, or of {STORED_ENTRIES:,} links "
            "between them. Prune the model."
        )


def check_model(parameters: int, bins: int, names: int) -> None:
    if parameters > PARAMETERS or bins * names > SLOPES:
        raise InputError(
            f"the model has {parameters:,} parameters and {bins * names:,} bins × modifiers; the "
            f"limits are {PARAMETERS:,} and {SLOPES:,}. Prune or rebin it."
        )


def check_datacard(text: str) -> None:
    if len(text) > DATACARD_BYTES or text.count("\n") > DATACARD_LINES:
        raise InputError(
            f"is past the limit of {DATACARD_BYTES >> 20} MiB or {DATACARD_LINES:,} lines for a "
            "datacard. Is it the right file?"
        )


def check_parameters(count: int) -> None:
    if count > PARAMETERS:
        raise InputError(f"the model has over {PARAMETERS:,} parameters, the limit. Rebin it.")


def check_shifts(count: int) -> None:
    if count > SHIFTS:
        raise InputError(
            f"sources with epsilon have {count:,} shifts; the limit is {SHIFTS:,}. Give epsilon "
            "to those that matter."
        )


def check_measurements(count: int) -> None:
    if count > MEASUREMENTS:
        raise too_many_measurements(f"{count:,}")
