"""The options that XLA compiles kernels with."""

from typing import cast

import jax
from jax.stages import CompilerOptions

from hivjax.numerics.compiling import devices

_CPU_OPTIONS: CompilerOptions = {"xla_cpu_prefer_vector_width": cast(str, 512)}  # JAX's type omits numbers
# This pass hands parts of one step to other threads, which the tiles keep busy.
_CPU_OPTIONS["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
if jax.__version_info__ < (0, 11):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False  # the older code generator compiles a third faster


def compile_tuned(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """The options only tune, so any that this version of XLA refuses is left out."""
    options = dict(_CPU_OPTIONS) if devices.platform() == "cpu" else {}
    while True:
        try:
            return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            allowed = {name: value for name, value in options.items() if name not in str(error)}
            if allowed == options:
                raise
            options = allowed
