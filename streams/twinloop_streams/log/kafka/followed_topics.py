"""Makes an aiokafka producer or consumer keep track of every topic that it deals with.

Each follows only the topics that were new to it. On meeting one it would forget the leaders of the
others, and their batches or questions would wait until they expired. Only this module uses
aiokafka's undocumented client, hence the narrow range of versions that we accept.
"""

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer


async def follow_topic(owner: AIOKafkaProducer | AIOKafkaConsumer, name: str) -> None:
    """Add a topic to those whose leaders a producer or a consumer asks for."""
    client = owner.client if isinstance(owner, AIOKafkaProducer) else owner._client
    await client.add_topic(name)
