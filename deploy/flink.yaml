# The Flink cluster of deploy/stack: one job manager and two task managers.
jobmanager.rpc.address: localhost
jobmanager.rpc.port: 6123
rest.address: localhost
rest.port: 8081
taskmanager.host: localhost
taskmanager.numberOfTaskSlots: 2
taskmanager.load-balance.mode: SLOTS
heartbeat.interval: 2 s
parallelism.default: 1
cluster.registration.error-delay: 500 ms
# The cluster has Beam on its own classpath.
classloader.resolve-order: parent-first
execution.checkpointing.dir: file://STACK_DIR/checkpoints
execution.checkpointing.savepoint-dir: file://STACK_DIR/savepoints

# Flink's own start script would work these out.
taskmanager.cpu.cores: 2
taskmanager.memory.framework.heap.size: 128m
taskmanager.memory.framework.off-heap.size: 128m
taskmanager.memory.task.heap.size: 1536m
taskmanager.memory.task.off-heap.size: 0m
taskmanager.memory.managed.size: 512m
taskmanager.memory.network.min: 512m
taskmanager.memory.network.max: 512m
taskmanager.memory.jvm-metaspace.size: 256m
taskmanager.memory.jvm-overhead.min: 192m
taskmanager.memory.jvm-overhead.max: 192m
