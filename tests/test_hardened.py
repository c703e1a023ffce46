"""In the release build, no branch, address or division of a hardened path depends on a secret."""

import collections
import os
import re
import subprocess
from pathlib import Path

import pytest

from single_step import disassemble, trace

CHECK = os.environ.get("VEILDRAW_CHECK", "")
PATHS = ["sample", "query", "train", "persons"]
# Accountants, intervals and the set-up of noise see only public numbers, and divide a great deal.
SECRET_CODE = re.compile(
    r"veildraw_(check|kernel|schema|train)|gemm|dp::(gradient_noise|laplace|allowance)"
    r"|dp::gaussian::(?!DiscreteGaussian::new)"
    r"|sample::(hardened::(?!layout)|group|picks::SizeTable::scan)|query::(tally|expr|mom)"
    r"|query::(boundary|persons::tally)"
)


def valgrind(directory, options, *arguments):
    command = ["valgrind", "-q", "--fair-sched=yes", *options, CHECK, *arguments]
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    return done.returncode, done.stderr


def memcheck(directory, *arguments):
    return valgrind(directory, ["--error-exitcode=99", "--leak-check=no"], *arguments)


@pytest.mark.parametrize("path", [*PATHS, "kernels"])
def test_memcheck_finds_nothing(tmp_path, path):
    code, report = memcheck(tmp_path, path, "1" if path == "kernels" else "hardened")
    assert code == 0, report


@pytest.mark.parametrize(
    ("path", "mode", "place"),
    [
        ("sample", "standard", "veildraw_sample"),
        ("query", "standard", "veildraw_sample"),
        ("persons", "standard", "veildraw_"),
        ("branch", "1", "Conditional jump"),
        ("address", "1", "Use of uninitialised value"),
    ],
)
def test_memcheck_finds_the_standard_paths_and_planted_leaks(tmp_path, path, mode, place):
    options = ["--error-exitcode=99", "--exit-on-first-error=yes"]
    code, report = valgrind(tmp_path, options, path, mode)
    assert code == 99 and place in report


def frequent_divisions(directory, *arguments):
    """Memcheck lets divisions and roots pass. One that is made for each row or each gradient
    runs hundreds of times here even in vectors, and one that is made for a plan does not."""
    options = ["--tool=callgrind", "--dump-instr=yes", "--dump-line=no", "--compress-pos=no"]
    options += ["--compress-strings=no", "--callgrind-out-file=calls"]
    assert valgrind(directory, options, *arguments)[0] == 0
    code, counts, function, is_ours = disassemble(CHECK)[0], collections.Counter(), "", False
    lines = iter(Path(directory, "calls").read_text().splitlines())
    for line in lines:
        if line.startswith("calls="):
            next(lines)
        elif line.startswith(("ob=", "fn=")):
            is_ours = line.endswith("veildraw-check") if line[0] == "o" else is_ours
            function = line[3:] if line[0] == "f" else function
        elif line.startswith("0x") and is_ours:
            at, count = line.split()
            counts[function, code.get(int(at, 16), ""), at] += int(count)
    assert sum(counts.values()) > 100_000
    return [
        (function, instruction, count)
        for (function, instruction, _), count in counts.items()
        if count >= 200
        and re.match(r"v?(div|sqrt)[sp]", instruction)
        and SECRET_CODE.search(function)
    ]


@pytest.mark.parametrize("path", PATHS)
def test_nothing_is_divided_for_each_row(tmp_path, path):
    assert frequent_divisions(tmp_path, path, "hardened") == []


def test_a_planted_division_is_found(tmp_path):
    assert frequent_divisions(tmp_path, "divide", "1")


def test_on_the_real_processor_other_secrets_take_the_same_steps():
    def steps(name, secret):
        return trace("veildraw_check::kernels::watched", CHECK, name, secret)

    first = steps("kernels", "1")
    assert first == steps("kernels", "2")
    if "avx512vl" in Path("/proc/cpuinfo").read_text():
        assert any("vpternlog" in step[1] and "zmm" in step[1] for step in first)
    # An AVX-512 mask could skip a page unseen, so the sort must have none.
    code, functions = disassemble(CHECK)
    start = functions["veildraw_kernel::oblivious::vectors::x86::with_avx512"]
    end = min(at for at in functions.values() if at > start)
    assert not any("{%k" in code.get(at, "") for at in range(start, end))
    for leak in ("branch", "address"):
        assert steps(leak, "1") != steps(leak, "2")
