"""Names the processor that kernels are compiled for: this one, unless numba's variables name another."""

import os

from llvmlite import binding

NAME = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()


def _features() -> str:
    if (chosen := os.environ.get("NUMBA_CPU_FEATURES", "" if NAME == "generic" else None)) is not None:
        return chosen
    try:
        features = str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot list the features of every processor
        return ""
    return features.replace("+avx", "-avx") if os.environ.get("NUMBA_ENABLE_AVX") == "0" else features


FEATURES = _features()
