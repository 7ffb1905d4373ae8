"""A real Mosquitto on loopback, and a client that publishes to it."""

import getpass
import os
import shutil
import subprocess

import pytest
from paho.mqtt import publish
from paho.mqtt.enums import MQTTProtocolVersion

from pdma_stream.demo.ports import LOOPBACK, free_port, is_listening
from tests.support.fallbacks import fall_back
from tests.support.service import Program, wait_for

# Debian keeps it in /usr/sbin, which only root has on the path.
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")


def require_mosquitto(config):
    if not MOSQUITTO:
        fall_back(config, "Mosquitto is not installed", "the tests of MQTT were skipped")
        pytest.skip("needs mosquitto")


class Mosquitto:
    """Starts again on the same port, with its sessions, after `stop` or `kill`. Also a context manager.

    `more_config` are lines that follow the listener's. `login` is a user and a password that it then demands.
    """

    def __init__(self, folder, more_config=(), login=None):
        self.folder, self.port = folder, free_port()
        self.url = f"mqtt://{LOOPBACK}:{self.port}"
        self.program, self._login = None, login
        folder.mkdir(parents=True, exist_ok=True)
        config = [
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {folder}/",
            "max_queued_messages 100000",
            f"allow_anonymous {'false' if login else 'true'}",
            f"listener {self.port} {LOOPBACK}",
            *more_config,
        ]
        if login:
            subprocess.run(["mosquitto_passwd", "-c", "-b", folder / "passwords", *login], check=True)
            config.append(f"password_file {folder / 'passwords'}")
        (folder / "mosquitto.conf").write_text("\n".join(config) + "\n")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self.program = Program(
            [MOSQUITTO, "-c", self.folder / "mosquitto.conf"], self.folder / "mosquitto.log"
        )
        wait_for(lambda: self.program.process.poll() is not None or is_listening(self.port), "Mosquitto")
        assert self.program.process.poll() is None, self.program.log

    def stop(self):
        """It saves its sessions first."""
        self.program.terminate()

    def kill(self):
        self.program.kill()

    def publish(self, messages, qos=1, retain=False):
        """Pairs of a topic and bytes. With QoS 1, it returns once the broker has them all."""
        auth = self._login and dict(zip(("username", "password"), self._login, strict=True))
        messages = [(topic, payload, qos, retain) for topic, payload in messages]
        publish.multiple(messages, LOOPBACK, self.port, auth=auth, protocol=MQTTProtocolVersion.MQTTv311)
