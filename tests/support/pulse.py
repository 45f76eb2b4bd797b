"""A private PulseAudio server, whose eight-channel input real PortAudio can capture from."""

import ctypes.util
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import soundfile

from support.system import eventually, program, unavailable

RATE = 16000
_MAP = "front-left,front-right,rear-left,rear-right,front-center,lfe,side-left,side-right"


class Pulse:
    """`environment` points a process at this server and at no other."""

    def __init__(self, home):
        self._home, self._processes = home, []
        settings = home / ".config/pulse"
        settings.mkdir(parents=True)
        (settings / "daemon.conf").write_text("enable-remixing = no\nenable-shm = no\n")
        (settings / "client.conf").write_text("autospawn = no\n")
        self.environment = {
            "HOME": str(home),
            "XDG_CONFIG_HOME": str(home / ".config"),
            "XDG_RUNTIME_DIR": str(home),
            "PULSE_SERVER": f"unix:{home}/pulse/native",
            "PULSE_SOURCE": "array.monitor",
        }

    def start(self):
        sink = f"module-null-sink sink_name=array channels=8 rate={RATE} channel_map={_MAP} norewinds=1"
        server = program("pulseaudio", "pulseaudio")
        self._run(server, "-n", "--exit-idle-time=-1", "--use-pid-file=no", "-L", sink, "-Lmodule-native-protocol-unix")
        eventually(lambda: self._run(program("pactl", "pulseaudio-utils"), "info").wait() == 0)

    def play(self, samples):
        """Start playing (frames, 8) samples into the input."""
        path = self._home / f"{len(self._processes)}.wav"
        soundfile.write(path, samples, RATE, "PCM_16")
        self._run(program("paplay", "pulseaudio-utils"), "-d", "array", "--no-remap", "--no-remix", path)

    def kill(self):
        while self._processes:
            process = self._processes.pop(0)
            process.kill()
            process.wait()

    def _run(self, *command):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._processes.append(subprocess.Popen(command, env=self.environment, **quiet))
        return self._processes[-1]


@contextmanager
def pulse_server():
    """A server that is not started yet."""
    if not ctypes.util.find_library("portaudio"):
        unavailable("needs Debian's libportaudio2")
    if not any(Path("/usr/lib").glob("*/alsa-lib/libasound_module_pcm_pulse.so")):
        unavailable("needs Debian's libasound2-plugins")
    with tempfile.TemporaryDirectory() as home:  # short, as a socket's path must be
        server = Pulse(Path(home))
        try:
            yield server
        finally:
            server.kill()
