"""Building and running exported controllers: with gcc, on an emulated Cortex-M4, and with matiec.

Where a tool is missing, a test skips and a benchmark gets a FileNotFoundError.
"""

import math
import os
import re
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np

from fedctrl.exporting._portable import STATUSES

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Werror"]
# Undefined behaviour traps, and addresses are checked by calls: the checks are the same, and compile in half the time.
SANITIZED = ["-fsanitize=address,undefined", "-fsanitize-undefined-trap-on-error"]
SANITIZED += ["--param=asan-instrumentation-with-call-threshold=0"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


def tool(name, remedy, folder=None):
    path = (folder and shutil.which(name, path=folder)) or shutil.which(name)
    if path is None:
        reason = f"needs {name}: {remedy}"
        if "pytest" in sys.modules:
            sys.modules["pytest"].skip(reason)
        raise FileNotFoundError(reason)
    return path


def gcc():
    return tool("gcc", "install a C compiler")


def matiec():
    remedy = "build matiec (github.com/beremiz/matiec), and put its folder on PATH or into the variable MATIEC"
    return tool("iec2c", remedy, os.environ.get("MATIEC"))


def run(*command, folder):
    """The command's output, which must succeed."""
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, f"{command[0]} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout + done.stderr


# --- On this machine


def build(folder, name, main, *flags):
    """The path of a program made of the controller and `main`. What is already in the folder is not built again."""

    def once(source, *arguments):
        made = f"built_{zlib.crc32(repr((Path(folder, source).read_text(), flags, arguments)).encode())}"
        if not Path(folder, made).exists():
            run(gcc(), *STRICT, *flags, source, *arguments, "-o", made, folder=folder)
        return made

    return Path(folder, once(f"{main}.c", once(f"{name}.c", "-c"), "-lm"))


def self_test_in_c(folder, name, *flags):
    """What the self-test prints."""
    done = subprocess.run([build(folder, name, f"{name}_test", *flags)], capture_output=True, text=True)
    assert (done.returncode == 0) == done.stdout.startswith("Passed") and not done.stderr, done.stderr
    return done.stdout


_SERVER = """
#include <stdio.h>
#include "NAME.h"
static NAME_state s;
static double message[100000];
static NAME_real arguments[4][10000], u[sizeof s.u / sizeof *s.u];
static double *next;
#define EACH(type, values) for (size_t k = 0; k < sizeof values / sizeof(type); k++)
#define PUT(type, values) EACH(type, values) *next++ = (double)((type *)&values)[k];
#define GET(type, values) EACH(type, values) ((type *)&values)[k] = (type)*next++;
static void send(void) { fwrite(message, sizeof(double), (size_t)(next - message), stdout); fflush(stdout); }
#define SETTINGS(move) EACH_SETTING
#define RESULTS(move) EACH_RESULT
int main(void) {
    double length;
    NAME_init(&s);
    next = message; SETTINGS(PUT) send();
    while (fread(&length, sizeof length, 1, stdin) && fread(message, sizeof(double), (size_t)length, stdin)) {
        const NAME_real *given[4];
        next = message; SETTINGS(GET)
        for (int i = 0; i < 4; i++) {
            size_t count = (size_t)*next++;
            given[i] = count ? arguments[i] : NULL;
            for (size_t k = 0; k < count; k++) arguments[i][k] = (NAME_real)*next++;
        }
        next = message;
        *next++ = NAME_step(&s, given[0], given[1], given[2], given[3], u);
        PUT(NAME_real, u) RESULTS(PUT) send();
    }
    return 0;
}
"""


class CompiledController:
    """An export to C, running in a process of its own. Change the arrays in `settings` in place."""

    def __init__(self, folder, name, *flags):
        header = Path(folder, f"{name}.h").read_text()
        server, self.shapes = _SERVER, {}
        for section, start, end in (
            ("SETTING", "/* Settings", "/* The results"),
            ("RESULT", "/* The results", "/* The rest"),
        ):
            declared = re.findall(r"^ +(\w+) (\w+)(\S*);", header[header.index(start) : header.index(end)], re.M)
            self.shapes[section] = {member: list(map(int, re.findall(r"\d+", sizes))) for _, member, sizes in declared}
            server = server.replace(f"EACH_{section}", " ".join(f"move({kind}, s.{key})" for kind, key, _ in declared))
        Path(folder, "server.c").write_text(server.replace("NAME", name))
        program = build(folder, name, "server", *flags)

        self.process = subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.settings = self._read_each("SETTING")

    def _read(self, count):
        data = self.process.stdout.read(8 * count)
        assert len(data) == 8 * count, "the controller has crashed"
        return np.frombuffer(data).copy()

    def _read_each(self, section):
        return {name: self._read(math.prod(shape)).reshape(shape) for name, shape in self.shapes[section].items()}

    def step(self, y, y_ref=None, u_applied=None, *, d=None):
        message = list(self.settings.values())
        for argument in (y, y_ref, d, u_applied):
            message += [0] if argument is None else [np.size(argument), argument]
        numbers = np.concatenate(message, axis=None, dtype=float)
        self.process.stdin.write(np.append(len(numbers), numbers).tobytes())
        self.process.stdin.flush()
        status, *u = self._read(1 + self.shapes["RESULT"]["u"][0])
        self.status, self.results = STATUSES[int(status)], self._read_each("RESULT")
        return np.array(u)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.communicate()
        assert error[0] or self.process.returncode == 0, "a sanitizer has complained"


# --- On a Cortex-M4

_BOARD_MEMORY = """
MEMORY { FLASH (rx) : ORIGIN = 0, LENGTH = 1M  RAM (rw) : ORIGIN = 0x20000000, LENGTH = 1M }
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    .data : { *(.data*) } > RAM
    .bss : { *(.bss*) *(COMMON) } > RAM
}
"""
_BOARD_START = """
#include "NAME.h"
#define STACK_TOP 0x20100000u
#define PAINTED 0x4000u
int NAME_self_test(NAME_real *worst_error);
static void semihost(int operation, const void *argument) {
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}
static void print(unsigned number) {
    char text[] = "0000000000 ";
    for (int i = 9; i >= 0; i--, number /= 10) text[i] = (char)('0' + number % 10);
    semihost(4, text);
}
__attribute__((noinline)) static void work(void) {
#ifdef ONE_STEP
    static NAME_state state;
    static NAME_real signals[1];
    NAME_init(&state);
    print((unsigned)NAME_step(&state, signals, 0, 0, 0, signals));
#else
    NAME_real worst_error;
    volatile unsigned *bottom = (unsigned *)(STACK_TOP - PAINTED), *word;
    for (word = bottom; word < (unsigned *)(STACK_TOP - 128); word++) *word = 0xA5A5A5A5;
    print((unsigned)NAME_self_test(&worst_error));
    for (word = bottom; *word == 0xA5A5A5A5; word++) {}
    print(STACK_TOP - (unsigned)word);
#endif
}
void start(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20;  /* switch the floating-point unit on */
    __asm__ volatile("dsb; isb");
    work();
    semihost(0x18, (void *)0x20026);  /* exit */
}
static void fault(void) { semihost(0x18, (void *)0x20023); }
__attribute__((section(".vectors"), used))
static void (*const vectors[])(void) = {(void (*)(void))STACK_TOP, start, fault, fault};
"""


def on_cortex_m4(folder, name):
    """(wrong steps of the self-test under QEMU, bytes of flash, bytes of RAM with the deepest stack of that test).

    The sizes are those of a whole program that calls the controller, with all that it takes from the C library.
    """
    compiler = tool("arm-none-eabi-gcc", "install Debian's gcc-arm-none-eabi and libnewlib-arm-none-eabi")
    qemu = tool("qemu-system-arm", "install Debian's qemu-system-arm")
    Path(folder, "board.ld").write_text(_BOARD_MEMORY)
    Path(folder, "board.c").write_text(_BOARD_START.replace("NAME", name))
    run(compiler, *CORTEX_M4, *STRICT, "-O2", "-c", f"{name}.c", folder=folder)
    link = [compiler, *CORTEX_M4, "-O2", "-nostartfiles", "--specs=nano.specs", "-Tboard.ld", "board.c", f"{name}.o"]

    run(*link, "-DONE_STEP", "-lm", "-o", "bare.elf", folder=folder)
    sizes = run(compiler.removesuffix("gcc") + "size", "bare.elf", folder=folder).splitlines()[1].split()
    code, initialized, zeroed = map(int, sizes[:3])

    run(*link, f"{name}_test.c", f"-D{name.upper()}_NO_MAIN", "-lm", "-o", "test.elf", folder=folder)
    board = ["-machine", "mps2-an386", "-display", "none", "-serial", "none", "-monitor", "none", "-nic", "none"]
    printed = run(qemu, *board, "-semihosting", "-kernel", "test.elf", folder=folder)
    wrong_steps, stack = map(int, re.findall(r"\b\d{10}\b", printed))
    return wrong_steps, code + initialized, initialized + zeroed + stack


# --- With matiec

_PLC = """
#include <stdio.h>
#include "iec_std_lib.h"
#include "POUS.h"
TIME __CURRENT_TIME;
BOOL __DEBUG;
#include "POUS.c"
static BLOCK test;
int main(void) {
    BLOCK_init__(&test, 0);
    for (int scan = 0; scan < 1000; scan++) BLOCK_body__(&test);
    printf("%d %d %g", test.PASSED.value, (int)test.WRONG_STEPS.value, (double)test.WORST_ERROR.value);
    return 0;
}
"""


def self_test_with_matiec(folder, name, source=None):
    """(whether it passed, the wrong steps, the worst error as a share of that allowed)."""
    compiler = matiec()
    library = Path(compiler).resolve().parent / "lib"
    source = source or "".join(Path(folder, f"{block}.st").read_text() for block in (name, f"{name}_test"))
    Path(folder, "both.st").write_text(source)
    complaints = run(compiler, "-I", library, "both.st", folder=folder)
    assert "warning" not in complaints, complaints
    Path(folder, "plc.c").write_text(_PLC.replace("BLOCK", f"{name}_test".upper()))
    run(gcc(), "-w", f"-I{library / 'C'}", "plc.c", "-lm", "-o", "plc", folder=folder)
    passed, wrong_steps, worst_error = run(Path(folder, "plc"), folder=folder).split()
    return passed == "1", int(wrong_steps), float(worst_error)
