"""Commands about what a twin stores."""

from pathlib import Path
from typing import Annotated

import typer

from twinloop_services.cli.options import AsJson
from twinloop_services.cli.running import ConfigFile, DataFolder, KafkaServers, settings_from

Config = Annotated[Path | None, typer.Option(help="Default: twinloop.toml, if it is there.")]


def backup(
    out: Annotated[Path, typer.Argument(help="The file to write.")],
    config: Config = None,
    data: DataFolder = None,
    kafka: KafkaServers = None,
) -> None:
    """Save all that the twin has stored in one file. The twin may be running."""
    from twinloop_services.serve import backups

    backups.back_up(settings_from(config, data, kafka), out)
    print(f"Wrote {out}.")


def restore(
    file: Annotated[Path, typer.Argument(help="A file that `twinloop backup` wrote.")],
    config: Config = None,
    data: DataFolder = None,
    kafka: KafkaServers = None,
) -> None:
    """Put a backup back. Stop the twin first."""
    from twinloop_services.serve import backups

    aside = backups.restore(settings_from(config, data, kafka), file)
    print("Restored. The twin will send nothing until it has heard from the devices.")
    if aside:
        print(f"What was there before is in {aside}.")


def kafka_topics(config: ConfigFile = None, as_json: AsJson = False) -> None:
    """List the Kafka topics to create, for a cluster where Twinloop may not."""
    from twinloop_services.cli import output
    from twinloop_services.serve.topics import TOPICS
    from twinloop_streams.log.kafka.cluster import KafkaSettings
    from twinloop_streams.log.kafka.log import FORMAT

    section = settings_from(config, None, None).kafka
    sizes = section.model_dump(include={"retention_s", "retention_bytes", "max_message_bytes"})
    kafka, replicas = KafkaSettings(servers="", **sizes), section.replicas or 3
    configs = {
        f"{section.prefix}.{t.name}": kafka.topic_configs(t, replicas) for t in (FORMAT, *TOPICS)
    }
    if as_json:
        shape = {"partitions": section.partitions, "replicas": replicas}
        output.print_json(
            {"topics": [{"name": n, **shape, "configs": c} for n, c in configs.items()]}
        )
        return
    for name, config_of_topic in configs.items():
        flags = " ".join(f"--config {key}={value}" for key, value in config_of_topic.items())
        counts = f"--partitions {section.partitions} --replication-factor {replicas}"
        print(f"--topic {name} {counts} {flags}")
