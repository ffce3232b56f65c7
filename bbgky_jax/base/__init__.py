"""Argument checks, memory limits, safe files and linear algebra. Imports nothing else from the package."""

from .banded import Banded, banded, width_of
from .blocks import branch, by_platform, in_blocks, in_windows, searches_at_once
from .checks import (
    SINGLE_PRECISION,
    SYMMETRIC,
    allowance,
    as_array,
    as_count,
    as_flag,
    as_scalar,
    check_choice,
    check_hermitian,
    check_takes,
    check_type,
    flat_column,
    held,
    is_function,
    is_traced,
    namespace,
    nearest,
    pairs_apart,
    show,
)
from .compiling import Program, is_transformed, program
from .devices import along_first_axis, card_room, local_devices
from .doubts import Cause, Doubt, beyond, collecting, warn
from .files import NoRoom, check_free, exclusive, replacing, writing
from .flow import (
    bounded_loop,
    chosen,
    counted_loop,
    either,
    for_any,
    only_if,
    plus,
    repeat,
    short_loop,
    with_row,
    zero_unless,
)
from .hdf5 import FORMAT_VERSION, new_file, open_file, raise_version, stamp
from .linalg import (
    Linear,
    at_optimum,
    checked_solve,
    dagger,
    eigh,
    eigh_in_rule,
    first_derivative_only,
    is_positive,
    matmul,
    matrix_function,
    negative_part,
    radius,
    refuse_derivative,
    regularised_inverse,
    solve_positive,
    spread,
)
from .memory import TooLarge, aligned_empty, allocating, capacity, magnitude, require, tasks_on_node
from .numbers import ROUNDING, TINY, Array, Json, Scalar, T
from .precision import DOUBLE, PRECISIONS, SINGLE, full_products, like, rounded
from .progress import late_bar, quietly, say
from .sharing import (
    Devices,
    Mesh,
    by_rows,
    devices_taken,
    everywhere,
    held_here,
    in_reach,
    mesh_of,
    mesh_over,
    on_devices,
    on_each,
    on_host,
    parts_of,
    shared_out,
    spans_processes,
)
from .split import Split, as_blocks, contract, gram, ketbra, times_minus_i, transform
from .version import __version__
