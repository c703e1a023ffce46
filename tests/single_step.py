"""Runs a function of a program one instruction at a time, and records where each one is and which
addresses it uses. Unlike Valgrind, this runs on the real processor, and so covers AVX-512."""

import ctypes
import functools
import os
import re
import signal
import subprocess

TRACEME, PEEK, POKE, CONTINUE, STEP, GET_REGISTERS, SET_REGISTERS = 0, 1, 4, 7, 9, 12, 13
NO_RANDOM_ADDRESSES = 0x0040000
ORDER = "r15 r14 r13 r12 rbp rbx r11 r10 r9 r8 rax rcx rdx rsi rdi orig rip cs flags rsp"
REGISTERS = {name: at for at, name in enumerate(ORDER.split())}
RIP, RSP = REGISTERS["rip"], REGISTERS["rsp"]

libc = ctypes.CDLL(None)
libc.ptrace.argtypes, libc.ptrace.restype = [ctypes.c_long] * 4, ctypes.c_ulong


@functools.cache
def disassemble(path):
    """Each instruction by its address, and each function's address by its name."""
    text = subprocess.check_output(["objdump", "-dC", "--no-show-raw-insn", path], text=True)
    code = {int(at, 16): one for at, one in re.findall(r"^ +(\w+):\t([^#\n]*)", text, re.M)}
    return code, {name: int(at, 16) for at, name in re.findall(r"^(\w+) <(.*)>:$", text, re.M)}


@functools.cache
def steering(instruction):
    """The registers that form its addresses, or that it divides by."""
    instruction = instruction.split("<")[0]
    if instruction.startswith("lea") or "nop" in instruction:
        return ()
    assert not re.search(r"gather|scatter|maskmov", instruction), instruction
    divides = re.match(r"i?div[ qlwb]", instruction)
    operands = instruction if divides else "".join(re.findall(r"\(.*?\)", instruction))
    names = [
        re.sub(r"^e|(?<=\d)d$", lambda cut: "r" * (cut[0] == "e"), name)
        for name in re.findall(r"%(\w+)", operands)
    ]
    return tuple(REGISTERS[name] for name in names)


def trace(function, program, *arguments):
    """For each step: the instruction, the stack pointer, and the registers that steer it."""

    def prepare():
        libc.personality(NO_RANDOM_ADDRESSES)
        libc.ptrace(TRACEME, 0, 0, 0)

    def resume(how):
        libc.ptrace(how, pid, 0, 0)
        assert os.WSTOPSIG(os.waitpid(pid, 0)[1]) == signal.SIGTRAP
        libc.ptrace(GET_REGISTERS, pid, 0, ctypes.addressof(registers))

    def files():
        """Where each file is loaded, from the highest down."""
        with open(f"/proc/{pid}/maps") as maps:
            found = re.findall(r"^(\w+)-\w+ \S+ 0+ \S+ \d+ +(/.*)$", maps.read(), re.M)
        return [(int(start, 16), path) for start, path in reversed(found)]

    child = subprocess.Popen([program, *arguments], preexec_fn=prepare, stdout=subprocess.DEVNULL)
    pid, registers, steps, known = child.pid, (ctypes.c_ulong * 27)(), [], {}
    try:
        assert os.WIFSTOPPED(os.waitpid(pid, 0)[1]), "this machine does not allow ptrace"
        entry = files()[-1][0] + disassemble(program)[1][function]
        word = libc.ptrace(PEEK, pid, entry, 0)
        libc.ptrace(POKE, pid, entry, word & ~0xFF | 0xCC)
        resume(CONTINUE)
        libc.ptrace(POKE, pid, entry, word)
        registers[RIP], stack, loaded = entry, registers[RSP], files()
        libc.ptrace(SET_REGISTERS, pid, 0, ctypes.addressof(registers))
        while registers[RSP] <= stack:
            at = registers[RIP]
            if at not in known:
                start, path = next(file for file in loaded if file[0] <= at)
                known[at] = disassemble(path)[0][at - start]
            used = [registers[one] for one in steering(known[at])]
            steps.append((at, known[at], registers[RSP], used))
            resume(STEP)
    finally:
        child.kill()
        child.wait()
    return steps
