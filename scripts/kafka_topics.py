"""Writes the production overlay's Strimzi topics, as a worker would create them. Run it after adding one."""

from pathlib import Path

from pdma_stream.events import KINDS
from pdma_stream.service.log.layout import layout_for
from pdma_stream.service.topics import OUTPUTS, ROUTES, config_of
from pdma_stream.settings.sources import load_settings
from pdma_stream.wire.topics import Topics

K8S = Path(__file__).resolve().parents[1] / "deploy" / "k8s"
MANIFEST = K8S / "production" / "topics" / "topics.yaml"


def manifest() -> str:
    kafka = load_settings(K8S / "base" / "settings.toml", [], {}).kafka
    configs: dict[str, dict[str, str]] = {name: {} for name in (*KINDS, *OUTPUTS)}
    configs |= {name: config_of(name, kafka) for name in (*layout_for(1).topics, ROUTES)}
    return "---\n".join(_topic(Topics()[name], config) for name, config in configs.items())


def _topic(name: str, config: dict[str, str]) -> str:
    lines = ["apiVersion: kafka.strimzi.io/v1", "kind: KafkaTopic", f"metadata: {{name: {name}}}"]
    lines += ["spec:", "  config:"] if config else ["spec: {config: {}}"]
    lines += [
        f"    {key}: {value}" if value.isalpha() else f'    {key}: "{value}"' for key, value in config.items()
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    MANIFEST.write_text(manifest())
