"""With this folder on PYTHONPATH, each Python lacks what Windows lacks, and keeps to its rules for files."""

import contextlib
import errno
import os
import re
import select
import signal
import subprocess
import sys
import types
import warnings

import filelock  # noqa: F401 (it has other locks on Windows, so it keeps its own here)

MODULES = "fcntl resource termios tty pty curses _curses pwd grp"
ATTRIBUTES = {
    os: "fork forkpty register_at_fork killpg setsid setpgid getpgid getuid geteuid getgid nice mkfifo "
    "sched_getaffinity sched_setaffinity getloadavg wait wait3 wait4 chown fchown lockf statvfs symlink",
    signal: "alarm setitimer getitimer pause pthread_kill pthread_sigmask "
    "SIGALRM SIGKILL SIGHUP SIGQUIT SIGUSR1 SIGUSR2 SIGCHLD SIGPIPE SIGSTOP SIGXFSZ",
    select: "select poll epoll",
}
FORBIDDEN = re.compile(r'[<>:"|?*\\]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE)


def held_open():
    found = set()
    for number in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            found.add(os.readlink(f"/proc/self/fd/{number}"))
    with open("/proc/self/maps", encoding="utf-8") as maps:
        return found | {line.split(maxsplit=5)[-1].strip() for line in maps}


def check_name(path):
    if not isinstance(path, int) and any(
        map(FORBIDDEN.search, os.path.abspath(os.fsdecode(path)).split("/"))
    ):
        raise OSError(errno.EINVAL, "Windows forbids this name", path)


def check_closed(path):
    whole = os.path.abspath(os.fsdecode(path))
    if any(f"{held}/".startswith(f"{whole}/") for held in held_open()):
        raise PermissionError(errno.EACCES, "Windows keeps a file that is open", path)


def as_on_windows(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & os.O_CREAT):
        check_name(arguments[0])
    elif event == "os.rename":
        check_name(arguments[1]), check_closed(arguments[0]), check_closed(arguments[1])
    elif event == "os.remove" and is_ours(sys._getframe(1)):
        check_closed(arguments[0])


def is_ours(frame):
    """A library may choose by `sys.platform` to delete what it has open."""
    while frame.f_globals["__name__"].partition(".")[0] in sys.stdlib_module_names and frame.f_back:
        frame = frame.f_back
    return frame.f_globals["__name__"].startswith("rhltl")


def for_torch_alone(hidden):
    """It chooses by `sys.platform`, and has its own build for Windows."""

    def find(name):
        if name in hidden and sys._getframe(1).f_globals["__name__"].partition(".")[0] == "torch":
            return hidden[name]
        raise AttributeError(f"Windows has no {name}")

    return find


def refusing_posix_options(start):
    def checked(self, *arguments, **options):
        if any(options.get(name) for name in ("preexec_fn", "pass_fds", "start_new_session")):
            raise ValueError("Windows has no such option")
        start(self, *arguments, **options)

    return checked


# subprocess has other means on Windows, so it keeps those that it needs here.
subprocess.signal = types.SimpleNamespace(**vars(signal))
subprocess.Popen.__init__ = refusing_posix_options(subprocess.Popen.__init__)
sys.modules.update(dict.fromkeys(MODULES.split()))
for module, names in ATTRIBUTES.items():
    module.__getattr__ = for_torch_alone({name: vars(module).pop(name) for name in names.split()})
os.__all__ = [name for name in os.__all__ if name in vars(os)]
sys.addaudithook(as_on_windows)
warnings.filterwarnings("ignore", category=EncodingWarning)
warnings.filterwarnings("error", category=EncodingWarning, module="rhltl")
