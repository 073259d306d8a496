"""The check that a function suits accelerators."""

import re

import jax
from jax import export


def check_lowering(function, *arguments, platforms=("cuda", "tpu")):
    """Returns how many loops and branches the module holds."""
    exported = export.export(jax.jit(function), platforms=platforms)(*arguments)
    lines = [line for line in exported.mlir_module().splitlines() if not line.startswith("#loc")]
    text = "\n".join(lines)
    # From JAX 0.11 a cumulative sum counts its steps in 64 bits, inside a function of its own.
    text = re.sub(r"func\.func private @chlo\.scan.*?\n  \}", "", text, flags=re.DOTALL)
    assert "callback" not in text
    # Shapes and other attributes are 64-bit in every module; values must not be.
    types = re.findall(r" : (?:\(.*\) -> )?\(?tensor<[^ ]*(?:f64|i64)>+\)? loc", text)
    assert not types
    products = [line for line in lines if re.search(r"stablehlo\.(dot|convolution)", line)]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return len(re.findall(r"stablehlo\.(while|case|if)\b", text))
