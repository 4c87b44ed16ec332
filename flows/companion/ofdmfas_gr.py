"""The Companion's blocks. They run in GNU Radio's Python, and start ``ofdmfas run`` in its own."""

import shlex
import signal
import subprocess
import tempfile
import threading
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

SIZE, POSITIONS, POLL_MS = gr.sizeof_gr_complex, pmt.intern("positions"), 100
FOLDER = tempfile.TemporaryDirectory()  # private, so no other user can reach the sockets
TX, RX = (f"ipc://{FOLDER.name}/{end}" for end in ("tx", "rx"))
INTERRUPTED = 128 + signal.SIGINT, -signal.SIGINT  # the statuses of a loop that was stopped
SIZES: dict[str, int] = {}  # the scenario's keys that the two blocks state


def state(key: str, size: int) -> None:
    if key in SIZES:
        raise ValueError("a flowgraph takes one ofdmfas Users block and one ofdmfas Array block")
    SIZES[key] = size


def hear_signals() -> None:
    """Undo what a child inherits: GNU Radio's threads block signals, and a shell may ignore one."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())


class Loop(gr.sync_block):  # type: ignore[misc]
    """Keeps the closed loop running while the graph does, and publishes its "positions" tags."""

    def __init__(self, top: Any, users: int, command: list[str]) -> None:
        super().__init__("ofdmfas", [(np.complex64, (users,))], [(np.complex64, (users,))])
        self.message_port_register_out(POSITIONS)
        self.command, self.stop_graph, self.await_graph = command, top.stop, top.wait
        top.stop, top.wait = self.finish, self.wait

    def start(self) -> bool:
        self.process = subprocess.Popen(
            [*self.command, *(f"--set={key}={size}" for key, size in SIZES.items())],
            start_new_session=True,  # so that it hears of Ctrl-C once, from us
            preexec_fn=hear_signals,
        )
        threading.Thread(target=self.end_the_graph_afterwards, daemon=True).start()
        return True

    def end_the_graph_afterwards(self) -> None:
        self.process.wait()
        self.stop_graph()

    def finish(self) -> None:
        """In place of the graph's ``stop``, since the loop needs its last samples back to end."""
        self.process.send_signal(signal.SIGINT)
        self.end_the_graph_afterwards()

    def wait(self) -> None:
        """In place of the graph's ``wait``, so that the program fails if the loop did."""
        self.await_graph()
        if self.process.returncode not in (None, 0, *INTERRUPTED):
            raise SystemExit(self.process.returncode)

    def work(self, inputs: Any, outputs: Any) -> int:
        outputs[0][:] = inputs[0]
        for tag in self.get_tags_in_window(0, 0, len(inputs[0]), POSITIONS):
            self.message_port_pub(POSITIONS, pmt.cons(POSITIONS, tag.value))
        return len(outputs[0])


class Users(gr.hier_block2):  # type: ignore[misc]
    """A source of each user's samples. ``top`` is the flowgraph, whose ``stop`` ends the loop."""

    def __init__(self, top: Any, users: int, python: str, arguments: str) -> None:
        super().__init__("users", gr.io_signature(0, 0, 0), gr.io_signature(users, users, SIZE))
        state("channel.users", users)
        command = [python, "-m", "ofdmfas", "run", "--radio-tx", TX, "--radio-rx", RX]
        self.loop = Loop(top, users, command + shlex.split(arguments))
        split = blocks.vector_to_streams(SIZE, users)
        self.connect(zeromq.pull_source(SIZE, users, TX, POLL_MS, True), self.loop, split)
        for user in range(users):
            self.connect((split, user), (self, user))
        self.message_port_register_hier_out("positions")
        self.msg_connect(self.loop, "positions", self, "positions")


class Array(gr.hier_block2):  # type: ignore[misc]
    """A sink for each antenna's samples."""

    def __init__(self, count: int) -> None:
        super().__init__("array", gr.io_signature(count, count, SIZE), gr.io_signature(0, 0, 0))
        state("array.antennas", count)
        merge = blocks.streams_to_vector(SIZE, count)
        self.connect(merge, zeromq.push_sink(SIZE, count, RX, POLL_MS, True))
        for antenna in range(count):
            self.connect((self, antenna), (merge, antenna))
