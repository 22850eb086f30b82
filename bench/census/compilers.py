"""The real CUDA and TPU compilers, aimed at a device that is not there."""

import os
import socket
from collections.abc import Callable

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

_ENVIRONMENT = dict(
    # Without this, the TPU's library asks a cloud's metadata service where it is.
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_STDERR_LOG_LEVEL="3",
    # Tuning would have to run its candidates.
    XLA_FLAGS="--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false",
)
_A100 = dict(
    core_count=108,
    fpus_per_core=64,
    clock_rate_ghz=1.41,
    threads_per_warp=32,
    threads_per_block_limit=1024,
    threads_per_core_limit=2048,
    registers_per_block_limit=2**16,
    registers_per_core_limit=2**16,
    shared_memory_per_block=48 * 1024,
    shared_memory_per_block_optin=163 * 1024,
    shared_memory_per_core=164 * 1024,
    block_dim_limit_x=2**31 - 1,
    block_dim_limit_y=2**16 - 1,
    block_dim_limit_z=2**16 - 1,
    l2_cache_size=40 * 2**20,
    device_memory_size=42_298_834_944,
    memory_bandwidth=1_555_200_000_000,
    cuda_compute_capability="{ major: 8 }",
)


def absent_device(platform: str) -> jax.Device:
    """An A100, or a chip of a TPU v5e. Call this before JAX computes anything."""
    if any(name != "lo" and _is_up(name) for _, name in socket.if_nameindex()):
        raise SystemExit("Run the compilers with no network: unshare -rn python -m ...")
    os.environ.update(_ENVIRONMENT)
    jax.config.update("jax_platforms", "cpu")
    options = dict(topology_name="v5e:2x2")
    if platform == "cuda":
        device = " ".join(f"{name}: {value}" for name, value in _A100.items())
        target = (
            f'gpu_device_info {{ {device} }} platform_name: "CUDA" '
            'device_description_str: "A100" runtime_version { major: 12 minor: 9 } '
            "dnn_version_info { major: 9 minor: 10 }"
        )
        options = dict(target_config=target, topology="1x1x1")
    return topologies.get_topology_desc(platform=platform, **options).devices[0]


def _is_up(interface: str) -> bool:
    """Whether it has a route. A new namespace may hold idle tunnels."""
    with open("/proc/net/route") as routes:
        return any(line.split()[0] == interface for line in routes)


def lowered_for(
    device: jax.Device,
    function: Callable[[PyTree[Array]], PyTree[Array]],
    shapes: PyTree[jax.ShapeDtypeStruct],
) -> jax.stages.Lowered:
    sharding = NamedSharding(Mesh([device], "only"), PartitionSpec())
    placed = jax.tree.map(lambda shape: shape.update(sharding=sharding), shapes)
    return jax.jit(function).lower(placed)
