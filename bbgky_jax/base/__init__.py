"""Argument checks, memory limits, safe files and linear algebra. Imports nothing else from the package."""

from .banded import Banded, banded, width_of
from .blocks import branch, by_platform, in_blocks, in_windows, searches_at_once
from .checks import (
    SINGLE_PRECISION,
    SYMMETRIC,
    allowance,
    array_module,
    as_array,
    as_count,
    as_flag,
    as_scalar,
    check_choice,
    check_hermitian,
    check_takes,
    check_type,
    flat_column,
    is_function,
    is_qobj,
    is_traced,
    nearest,
    pairs_apart,
    show,
    stop_gradient,
)
from .compiling import Program, is_transformed, program
from .devices import along_first_axis, gpu_room, local_devices
from .files import NoRoom, check_free, exclusive, replacing, writing
from .flow import (
    bounded_loop,
    cond,
    counted_loop,
    for_any,
    only_if,
    short_loop,
    tree_add,
    tree_where,
    while_loop,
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
from .progress import in_pieces, late_bar, quietly, say
from .sharing import (
    Devices,
    Mesh,
    by_rows,
    bytes_in_one_memory,
    devices_taken,
    everywhere,
    in_reach,
    mesh_of,
    mesh_over,
    on_devices,
    on_each,
    on_host,
    parts_of,
    sharded,
    spans_processes,
)
from .split import Split, as_blocks, contract, gram, ketbra, times_minus_i, transform
from .version import __version__
from .warning import Cause, Diagnostic, collecting, not_explained, warn
