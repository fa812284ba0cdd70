"""The real CUDA and TPU compilers, aimed at an A100 and a TPU v5e."""

import os
import re

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

_A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000  l2_cache_size: 41943040  device_memory_size: 85100068864
}
"""
# Autotuning would time kernels on the device.
_OPTIONS = {"cuda": {"xla_gpu_autotune_level": 0}, "tpu": {}}


def absent_device(platform):
    if platform == "cuda":
        found = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    else:
        found = topologies.get_topology_desc("v5e:2x2", "tpu")
    return found.devices[0]


def compile_for(device, platform, fn, args):
    """The CPU seconds to compile `fn`, and its program's temporary memory and kernels."""
    place = SingleDeviceSharding(device)
    shapes = [jax.ShapeDtypeStruct(arg.shape, arg.dtype, sharding=place) for arg in args]
    lowered = jax.jit(fn).lower(*shapes)
    started = _cpu_seconds()
    compiled = lowered.compile(_OPTIONS[platform])
    return {
        "compile CPU s": _cpu_seconds() - started,
        "temporary MB": compiled.memory_analysis().temp_size_in_bytes / 1e6,
        "kernels": _kernels(compiled.as_text()),
    }


def _cpu_seconds():
    return sum(os.times()[:4])  # With the children, since CUDA's assembler is one.


def _kernels(text):
    """The fusions, sorts and library calls of a program, each once however often it runs."""
    fused = set(re.findall(r" fusion\(.*calls=(%[\w.-]+)", text))
    computations = re.findall(r"^(?:ENTRY )?(%[\w.-]+) .*?\{\n(.*?)^\}", text, re.M | re.S)
    bodies = (body for name, body in computations if name not in fused)
    return sum(len(re.findall(r" (?:fusion|custom-call|sort|fft)\(", body)) for body in bodies)
