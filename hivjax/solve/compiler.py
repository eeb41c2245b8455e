"""The options that XLA compiles kernels with."""

from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_KEEP_BARRIERS: dict[str, Any] = {}
if jax.__version_info__ < (0, 11):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False  # the older code generator compiles a third faster
    _KEEP_BARRIERS["xla_disable_hlo_passes"] = "cse_barrier_expander"  # it would undo `settle` before fusion


def compile_tuned(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    if jax.default_backend() != "cpu":
        return lowered.compile()
    try:
        return lowered.compile(_CPU_OPTIONS | _KEEP_BARRIERS)
    except jax.errors.JaxRuntimeError as error:
        # XLA makes a very small loop one function, which cannot hold a barrier. Forbidding that slows gradients.
        if "opt-barrier" not in str(error):
            raise
        return lowered.compile(_CPU_OPTIONS)
