"""FFCx's C for one cell, rewritten for a cell in each lane. The arithmetic and its order stay FFCx's."""

import re

_KERNEL = re.compile(
    r"^void tabulate_tensor_\w+\([^)]*\)\s*(\{.*?\n\})\s+(?:bool enabled_|ufcx_integral )", re.M | re.S
)
_UNARY = "sqrt|fabs|log|erf|a?(?:sin|cos|tan)h?"
_BINARY = "pow|atan2|fmin|fmax"
_SIGNATURE = (
    "INLINED void kernel(Lanes *restrict A, const Lanes *restrict w, const double *restrict c, "
    "const Lanes *restrict coordinate_dofs)\n"
)


def widened(source: str) -> str | None:
    """None unless the source has one kernel, of plain arithmetic: C has no conditionals on vectors."""
    kernels = _KERNEL.findall(source)
    if len(kernels) != 1:
        return None
    body = re.sub(r"//.*", "", kernels[0])
    body = re.sub(r"\bexp\(", "EXP(", body)
    body = re.sub(rf"\b({_UNARY})\(", r"UNARY(\1, ", body)
    body = re.sub(rf"\b({_BINARY})\(", r"BINARY(\1, ", body)
    if re.search(r"\?|\bbool\b|\b(?!EXP|UNARY|BINARY)\w+\(", body):
        return None
    # Tables stay numbers, which C spreads over the lanes in arithmetic but not in an assignment.
    body = re.sub(r"^(\s*(?:double )?\w+(?:\[\w+\])* = )([^{;\n]*);", r"\1SPREAD(\2);", body, flags=re.M)
    return _SIGNATURE + re.sub(r"^(\s*)double ", r"\1Lanes ", body, flags=re.M)
