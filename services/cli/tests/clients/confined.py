"""Run as a confined tool, with a private file as its argument and another as its input. Prints what succeeds."""

import ctypes
import fcntl
import mmap
import os
import resource
import socket
import struct
import sys
import threading

path = sys.argv[1]
libc = ctypes.CDLL(None, use_errno=True)
HERE = -100


def call(number, *arguments):
    if libc.syscall(number, *arguments) < 0:
        raise OSError(ctypes.get_errno(), "refused")


def fork():
    if os.fork() == 0:
        os._exit(0)


def set_flags():
    get_flags, set_flags, no_dump = 0x80086601, 0x40086602, 0x40
    (flags,) = struct.unpack("q", fcntl.ioctl(0, get_flags, bytes(8)))
    fcntl.ioctl(0, set_flags, struct.pack("q", flags | no_dump))


def in_a_thread():
    thread = threading.Thread()
    thread.start()
    thread.join()


value = ctypes.create_string_buffer(b"x")
attribute = struct.pack("QII", ctypes.addressof(value), 1, 0)
ATTEMPTS = {
    "read its input": lambda: os.read(0, 1),
    "start a thread": in_a_thread,
    "chmod": lambda: os.chmod(path, 0o666),
    "fchmod": lambda: os.fchmod(0, 0o666),
    "fchmodat2": lambda: call(452, HERE, path.encode(), 0o666, 0),
    "chown": lambda: os.chown(path, -1, os.getgid()),
    "lchown": lambda: os.lchown(path, -1, os.getgid()),
    "fchown": lambda: os.fchown(0, -1, os.getgid()),
    "utimensat": lambda: os.utime(path),
    "setxattr": lambda: os.setxattr(path, "user.note", b"x"),
    "lsetxattr": lambda: os.setxattr(path, "user.note", b"x", follow_symlinks=False),
    "fsetxattr": lambda: os.setxattr(0, "user.note", b"x"),
    "setxattrat": lambda: call(463, HERE, path.encode(), 0, b"user.note", attribute, ctypes.c_size_t(16)),
    "listxattr": lambda: os.listxattr(path),
    "removexattr": lambda: os.removexattr(path, "user.note"),
    "file_setattr": lambda: call(469, HERE, path.encode(), bytes(24), ctypes.c_size_t(24), 0),
    "set flags": set_flags,
    "truncate": lambda: os.truncate(path, 0),
    "open to truncate": lambda: os.open(path, os.O_RDONLY | os.O_TRUNC),
    "link": lambda: os.link(path, path + "-too"),
    "rename": lambda: os.rename(path, path + "-moved"),
    "unlink": lambda: os.unlink(path),
    "lock": lambda: fcntl.flock(0, fcntl.LOCK_EX),
    "make a socket": socket.socket,
    "make a pair of sockets": socket.socketpair,
    "fork": fork,
    "probe its parent": lambda: os.kill(os.getppid(), 0),
    "set its parent's priority": lambda: os.setpriority(os.PRIO_PROCESS, os.getppid(), os.getpriority(os.PRIO_PROCESS, os.getppid())),
    "set its parent's cores": lambda: os.sched_setaffinity(os.getppid(), os.sched_getaffinity(os.getppid())),
    "own a descriptor's signals": lambda: fcntl.fcntl(0, fcntl.F_SETOWN, os.getpid()),
    "set a limit": lambda: resource.setrlimit(resource.RLIMIT_DATA, resource.getrlimit(resource.RLIMIT_DATA)),
    "map uncounted memory": lambda: mmap.mmap(-1, 4096, mmap.MAP_SHARED),
}
if os.uname().machine == "x86_64":
    ATTEMPTS["utime"] = lambda: call(132, path.encode(), None)
    ATTEMPTS["utimes"] = lambda: call(235, path.encode(), None)
    ATTEMPTS["futimesat"] = lambda: call(261, HERE, path.encode(), None)

for name, attempt in ATTEMPTS.items():
    try:
        attempt()
        print(name, flush=True)
    except (OSError, ValueError):
        pass
