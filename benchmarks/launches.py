"""Compile solves for an H100 that need not be there, and count the operations that each would launch in turn.

It needs no driver, but jax-cuda13-pjrt and jax-cuda13-plugin in JAX's own version, nvidia-cuda-nvcc and nvidia-nvvm.
"""

import importlib.util
import os
import re
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path

_found = importlib.util.find_spec("nvidia")
_toolkits = (
    [Path(x, "cu13") for x in (_found.submodule_search_locations or []) if Path(x, "cu13/nvvm").exists()]
    if _found
    else []
)
if not _toolkits:
    print(f"Skipped. {__doc__.splitlines()[-1]}")
    sys.exit()
# JAX reads these once. Without a GPU, the compiler cannot try out its kernels.
os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={_toolkits[0]} --xla_gpu_autotune_level=0",
}

import equinox as eqx  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import bbgky_jax as bb  # noqa: E402
from bbgky_jax.cases.case import read_example  # noqa: E402
from device_cases import chain, trap  # noqa: E402
from harness import table, verdict  # noqa: E402

SIZES = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352_320_000_000,
    **{f"thread_dim_limit_{x}": n for x, n in zip("xyz", (1024, 1024, 64))},
    **{f"block_dim_limit_{x}": n for x, n in zip("xyz", (2**31 - 1, 65535, 65535))},
}
H100 = f"""
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" dnn_version_info {{ major: 9 minor: 12 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 feature_extension: ACCELERATED_FEATURES }}
  driver_version: "13.0.0" runtime_version: "13.0.0" {" ".join(f"{name}: {x}" for name, x in SIZES.items())}
}}"""
LAUNCH = re.compile(r" (fusion|custom-call|fft|copy|conditional)\(")


def compiled(f: Callable[..., object], *arguments: object) -> str:
    gpu = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices[0]
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    there = jax.sharding.SingleDeviceSharding(gpu)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arrays)
    return jax.jit(lambda arrays: f(*eqx.combine(arrays, rest))).lower(shapes).compile().as_text()


def counts(text: str) -> Counter[str]:
    """A loop counts as often as it runs, or once if that is not known, as for the steps and their flights."""
    bodies = {name: body.splitlines() for name, body in re.findall(r"(?ms)^(?:ENTRY )?%?(\S+) \(.*?\{\n(.*?)^\}", text)}

    def of(name: str, in_step: bool) -> Counter[str]:
        found: Counter[str] = Counter()
        for line in bodies[name]:
            if loop := re.search(r" while\(.*body=%?([\w.\-]+)", line):
                length = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                inner = of(loop[1], in_step or not length)
                found.update({key: count * (int(length[1]) if length else 1) for key, count in inner.items()})
            elif launch := LAUNCH.search(line):
                found.update(all=1, step=in_step, branches=in_step and launch[1] == "conditional")
        return found

    return of(re.findall(r"(?m)^ENTRY %?(\S+)", text)[0], False)


def fine_line(g: float) -> jax.Array:
    system = trap(1024, g, radius=6.0)
    state = bb.condensate(system, 1000, "bogoliubov", orbital=lambda x: np.exp(-(x**2) / 2))
    return bb.depletion(bb.solve(system, state, [0, 1.0]))[-1]


def solved(system: bb.GridSystem | bb.ModeSystem, *arguments: object, **how: int) -> Counter[str]:
    def run(system: bb.GridSystem | bb.ModeSystem, state: bb.State) -> bb.Result:
        return bb.solve(system, state, [0, 1.0])

    return counts(compiled(run, system, bb.condensate(system, *arguments, **how)))


if __name__ == "__main__":
    sphere = read_example("trap-3d").system
    found = {
        "all modes of 1024 points": counts(compiled(fine_line, np.asarray(0.01))),
        "trap-3d, 8 samples": solved(sphere, 10_000, "bogoliubov", samples=8),
        "trap-3d, 64 samples": solved(sphere, 10_000, "bogoliubov", samples=64),
        "Wigner, 100 sites": solved(chain(100, 10_000), 10_000, "wigner"),
        "4 modes, order 4": solved(chain(4, 100), 100, 4),
        "4 moving orbitals, order 2": solved(trap(128, 0.02), 100, 2, modes=4),
    }
    rows = [[name, x["all"], x["step"], verdict(x["branches"], at_most=0)] for name, x in found.items()]
    table("Compiled for an H100", ["case", "launches", "of which in a step", "branches in a step"], rows)
    line, few, many = (x["all"] for x in list(found.values())[:3])
    print("The line:", verdict(line, at_most=3000), "64 samples over 8:", verdict(many / few, at_most=1.1))
