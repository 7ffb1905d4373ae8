"""The orchestrator's Prometheus metrics."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)

LEADER = Gauge("pdma_kube_leader", "1 on the instance that holds the Lease.", registry=REGISTRY)
SERVICES = Gauge("pdma_kube_services", "Users that have a Service.", registry=REGISTRY)
WAITING = Gauge(
    "pdma_kube_unfinished_commands", "Commands that wait, or are being carried out.", registry=REGISTRY
)
COMMANDS = Counter("pdma_kube_commands", "Commands, by how they ended.", ["outcome"], registry=REGISTRY)
RETRIES = Counter(
    "pdma_kube_api_retries", "Calls that were tried again, by status.", ["cause"], registry=REGISTRY
)
MOVE_SECONDS = Histogram(
    "pdma_kube_move_seconds",
    "From taking up a move to its answer.",
    buckets=(0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300),
    registry=REGISTRY,
)

for outcome in ("completed", "failed", "released", "superseded", "repeated"):
    COMMANDS.labels(outcome)
for cause in ("429", "410", "unreachable"):
    RETRIES.labels(cause)
