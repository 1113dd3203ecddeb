"""The scaled-out log, on Apache Kafka."""
