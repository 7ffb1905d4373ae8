"""The programs that feed Kafka: `pdma-replay` from traces, and `pdma-bridge` from live sources."""
