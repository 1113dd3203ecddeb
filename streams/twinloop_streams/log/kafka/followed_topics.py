"""Makes an aiokafka producer keep track of every topic that it writes to.

It follows only the topics that were new to it. On meeting one it would forget the leaders of the
others, and their batches would wait until they expired. Only this module uses aiokafka's
undocumented client, hence the narrow range of versions that we accept.
"""

from aiokafka import AIOKafkaProducer


async def follow_topic(producer: AIOKafkaProducer, name: str) -> None:
    """Add a topic to those whose leaders the producer asks for."""
    await producer.client.add_topic(name)
