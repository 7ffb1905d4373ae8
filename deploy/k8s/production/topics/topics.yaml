apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.positions}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.utilization}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.links}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.servers}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.acks}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.placements}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.services}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.latencies}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.controls}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.commands}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.ticks}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.rejected}
spec: {config: {}}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.region-log}
spec:
  config:
    cleanup.policy: delete
    retention.ms: "172800000"
    segment.ms: "3600000"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.checkpoints}
spec:
  config:
    cleanup.policy: compact
    segment.ms: "300000"
    segment.bytes: "52428800"
    delete.retention.ms: "600000"
    min.cleanable.dirty.ratio: "0.2"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.server-table}
spec:
  config:
    cleanup.policy: compact
    segment.ms: "300000"
    segment.bytes: "52428800"
    delete.retention.ms: "600000"
    min.cleanable.dirty.ratio: "0.2"
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaTopic
metadata: {name: pdma.routes}
spec:
  config:
    cleanup.policy: compact
    segment.ms: "300000"
    segment.bytes: "52428800"
    delete.retention.ms: "86400000"
    min.cleanable.dirty.ratio: "0.2"
