"""The two inner loops of the Newton engine, compiled for this processor on first use.

They are written in LLVM's assembly because llvmlite compiles that in a few hundredths of a
second, with no cache on disk. Both run without the interpreter lock. They trust their arguments,
which programs.py checks, and numpy_kernels.py says what they compute.
"""

import ctypes
import re
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

from spice_pyomo.errors import SpiceWarning
from spice_pyomo.parallel.threads import in_background, lock

LANES = 16

# For each step in turn, on 16 neighbouring columns of the row-major table w:
#     w[target] = Σ coefficient * w[first]  +  Σ coefficient * w[first] * w[second]
# Step i has its linear terms at bounds[2i]..bounds[2i+1] and its products up to bounds[2i+2].
_STEPS = """
define void @steps(i64 %count, ptr %target, ptr %bounds, ptr %first, ptr %second,
                   ptr %coefficient, ptr %w, i64 %stride) {
entry:
  br label %step
step:
  %i = phi i64 [0, %entry], [%i.next, %store]
  %t.start = phi i64 [0, %entry], [%u, %store]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %head, label %done
head:
  %i.twice = shl i64 %i, 1
  %i.middle = add i64 %i.twice, 1
  %i.end = add i64 %i.twice, 2
  INDEX(%middle, %bounds, %i.middle)
  INDEX(%end, %bounds, %i.end)
  br label %linear
linear:
  %t = phi i64 [%t.start, %head], [%t.next, %linear.term]
  %sum = phi LANE [zeroinitializer, %head], [%sum.next, %linear.term]
  %t.more = icmp slt i64 %t, %middle
  br i1 %t.more, label %linear.term, label %product
linear.term:
  SPLAT(%c, %coefficient, %t)
  ROW(%x, %first, %t)
  %x.value = load LANE, ptr %x, align 8
  %cx = fmul contract LANE %c, %x.value
  %sum.next = fadd contract LANE %sum, %cx
  %t.next = add i64 %t, 1
  br label %linear
product:
  %u = phi i64 [%t, %linear], [%u.next, %product.term]
  %total = phi LANE [%sum, %linear], [%total.next, %product.term]
  %u.more = icmp slt i64 %u, %end
  br i1 %u.more, label %product.term, label %store
product.term:
  SPLAT(%d, %coefficient, %u)
  ROW(%y, %first, %u)
  ROW(%z, %second, %u)
  %y.value = load LANE, ptr %y, align 8
  %z.value = load LANE, ptr %z, align 8
  %dy = fmul LANE %d, %y.value
  %dyz = fmul contract LANE %dy, %z.value
  %total.next = fadd contract LANE %total, %dyz
  %u.next = add i64 %u, 1
  br label %product
store:
  ROW(%out, %target, %i)
  store LANE %total, ptr %out, align 8
  %i.next = add i64 %i, 1
  br label %step
done:
  ret void
}
"""

# For each 16 terms in turn: lay their rows w[first] and w[second] side by side in the lanes of
# `scratch`, run the steps that multiply them, and add coefficient × product to the rows w[target].
# A row has `size` numbers, and `scratch` has `size` rows for each of the three.
_PRODUCTS = """
define void @products(i64 %count, ptr %target, ptr %first, ptr %second, ptr %coefficient,
                      i64 %size, ptr %s.target, ptr %s.bounds, ptr %s.first, ptr %s.second,
                      ptr %s.coefficient, ptr %scratch, ptr %w, i64 %stride) {
entry:
  %span = mul i64 %size, 16
  br label %group
group:
  %i = phi i64 [0, %entry], [%i.next, %add]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %head, label %done
head:
  %i.next = add i64 %i, 16
EACH LANE
  %i.# = add i64 %i, #
  ROW(%x.#, %first, %i.#)
  ROW(%y.#, %second, %i.#)
  ROW(%out.#, %target, %i.#)
END
  %c.at = getelementptr double, ptr %coefficient, i64 %i
  %c = load LANE, ptr %c.at, align 8
  %xs = getelementptr double, ptr %scratch, i64 16
  %ys = getelementptr double, ptr %xs, i64 %span
  %results = getelementptr double, ptr %ys, i64 %span
  br label %lay
lay:
  %a = phi i64 [0, %head], [%a.next, %lay]
  %a.row = mul i64 %a, 16
EACH LANE
  %a.# = add i64 %a.row, #
  NUMBER(%xa.#, %x.#, %a)
  NUMBER(%ya.#, %y.#, %a)
  %xs.# = getelementptr double, ptr %xs, i64 %a.#
  %ys.# = getelementptr double, ptr %ys, i64 %a.#
  store double %xa.#, ptr %xs.#
  store double %ya.#, ptr %ys.#
END
  %a.next = add i64 %a, 1
  %a.more = icmp slt i64 %a.next, %size
  br i1 %a.more, label %lay, label %multiply
multiply:
  call void @steps(i64 %size, ptr %s.target, ptr %s.bounds, ptr %s.first, ptr %s.second,
                   ptr %s.coefficient, ptr %scratch, i64 16)
  br label %add
add:
  %k = phi i64 [0, %multiply], [%k.next, %add]
  %product.at = getelementptr LANE, ptr %results, i64 %k
  %product = load LANE, ptr %product.at, align 8
  %change = fmul LANE %c, %product
EACH LANE
  NUMBER(%old.#, %out.#, %k)
  %change.# = extractelement LANE %change, i32 #
  %new.# = fadd double %old.#, %change.#
  store double %new.#, ptr %old.#.at
END
  %k.next = add i64 %k, 1
  %k.more = icmp slt i64 %k.next, %size
  br i1 %k.more, label %add, label %group
done:
  ret void
}
"""

# Shorthand used above, as NAME(result, array, position). Later ones are expanded first.
# The lines from EACH LANE to END are repeated with # as 0 to 15.
_MACROS = {
    "INDEX": """{0}.at = getelementptr i32, ptr {1}, i64 {2}
  {0}.short = load i32, ptr {0}.at
  {0} = sext i32 {0}.short to i64""",
    "NUMBER": """{0}.at = getelementptr double, ptr {1}, i64 {2}
  {0} = load double, ptr {0}.at""",
    "ROW": """INDEX({0}.row, {1}, {2})
  {0}.offset = mul i64 {0}.row, %stride
  {0} = getelementptr double, ptr %w, i64 {0}.offset""",
    "SPLAT": """NUMBER({0}.one, {1}, {2})
  {0}.lane = insertelement LANE undef, double {0}.one, i32 0
  {0} = shufflevector LANE {0}.lane, LANE undef, <16 x i32> zeroinitializer""",
}
_SIGNATURES = {"steps": "nppppppn", "products": "nppppnpppppppn"}

_FAILURES = ImportError, OSError, RuntimeError


def _source() -> str:
    def unrolled(block: re.Match[str]) -> str:
        return "".join(block[1].replace("#", str(lane)) for lane in range(LANES))

    text = re.sub(r"EACH LANE\n(.*?)END\n", unrolled, _STEPS + _PRODUCTS, flags=re.DOTALL)
    for name, template in reversed(_MACROS.items()):
        head, *uses = text.split(name + "(")
        calls = (use.split(")", 1) for use in uses)
        text = head + "".join(template.format(*args.split(", ")) + rest for args, rest in calls)
    return text.replace("LANE", f"<{LANES} x double>")


@cache
def _compile() -> dict[str, Any]:
    import llvmlite.binding as llvm

    llvm.check_jit_execution()  # where it is forbidden, calling a kernel would be a segfault
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_source()), machine)
    engine.finalize_object()
    types = {"n": ctypes.c_int64, "p": ctypes.c_void_p}
    functions = {
        name: ctypes.CFUNCTYPE(None, *(types[c] for c in code))(engine.get_function_address(name))
        for name, code in _SIGNATURES.items()
    }
    return {"engine": engine, **functions}  # the engine owns the machine code


@cache
def _compile_or_warn() -> dict[str, Any]:
    try:
        return _compile()
    except _FAILURES as error:
        warnings.warn(
            "The kernels cannot be compiled or run here, so NumPy stands in for them, which is "
            f"slower. For full speed, install llvmlite and allow executable memory. Cause: {error}",
            SpiceWarning,
            stacklevel=2,
        )
        return {}


def compile_ahead() -> None:
    """Have another core compile them meanwhile. Their first use reports any failure."""

    def attempt() -> None:
        with lock("setup"), suppress(*_FAILURES):
            _compile()

    if not _compile_or_warn.cache_info().currsize:
        in_background(attempt)


def compiled_kernels() -> dict[str, Any]:
    """The kernels by name, or none, with a warning the first time."""
    with lock("setup"):
        return _compile_or_warn()
